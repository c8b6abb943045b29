"""Netlib linear programs as the arguments of `linprog` and `ax.linear_program`."""

from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse

# The optimal values that Netlib publishes.
PUBLISHED = {
    "afiro": -4.6475314286e02,
    "sc50a": -6.4575077059e01,
    "adlittle": 2.2549496316e05,
    "blend": -3.0812149846e01,
    "kb2": -1.7499001299e03,
    "share2b": -4.1573224074e02,
    "scagr7": -2.3313898243e06,
    "boeing2": -3.1501872802e02,
}


def read_mps(path: str | Path) -> dict[str, Any]:
    """The keyword arguments c, A_ub, b_ub, A_eq, b_eq and bounds, with CSR matrices.

    A ranged row becomes two inequalities, a maximised objective is negated, and the
    objective's constant term is left out.
    """
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    if highs.readModel(str(path)) == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS cannot read `path`, {path}. Pass an MPS file.")
    lp = highs.getLp()
    columns = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    A = scipy.sparse.csc_array(columns, shape=(lp.num_row_, lp.num_col_)).tocsr()
    lower, upper = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = lower == upper
    below, above = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    sign = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1
    return {
        "c": sign * np.array(lp.col_cost_),
        "A_ub": scipy.sparse.vstack([A[below], -A[above]], "csr"),
        "b_ub": np.concatenate([upper[below], -lower[above]]),
        "A_eq": A[equal],
        "b_eq": upper[equal],
        "bounds": np.column_stack([lp.col_lower_, lp.col_upper_]),
    }
