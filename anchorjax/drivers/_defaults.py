"""The method that `solve` uses when it is given none."""

from anchorjax.methods._base import Method
from anchorjax.methods.adaptive_feg import adaptive_feg
from anchorjax.methods.adaptive_halpern import adaptive_halpern
from anchorjax.methods.pdhg import pdhg
from anchorjax.problems.base import Problem
from anchorjax.problems.bilinear import Bilinear
from anchorjax.problems.functional import FixedPoint
from anchorjax.problems.linear_program import LinearProgram


def default_method(problem: Problem) -> Method:
    if isinstance(problem, Bilinear | LinearProgram):
        return pdhg()
    if isinstance(problem, FixedPoint):
        return adaptive_halpern()
    return adaptive_feg()
