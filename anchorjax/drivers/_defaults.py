"""The method that `solve` uses when it is given none."""

from anchorjax.methods._base import Method
from anchorjax.methods.feg import feg
from anchorjax.methods.restart import restart
from anchorjax.problems.base import Problem


def default_method(problem: Problem) -> Method:
    return restart(feg())
