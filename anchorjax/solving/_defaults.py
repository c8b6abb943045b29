"""The method that `solve` uses when it is given none."""

from anchorjax.methods._base import Method
from anchorjax.methods.adaptive_feg import adaptive_feg
from anchorjax.methods.adaptive_halpern import adaptive_halpern
from anchorjax.methods.pdhg import pdhg
from anchorjax.problems.base import Problem

_METHODS = {"operator": adaptive_feg, "mapping": adaptive_halpern, "coupling": pdhg}


def with_default_method(problem: Problem) -> tuple[Method, Problem]:
    """A default backs away from NaN, so the problem may mark its domain with that."""
    return _METHODS[problem._structure](), problem._judge.guarded()
