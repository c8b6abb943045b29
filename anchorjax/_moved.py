"""Where pickles of earlier releases look for what has since moved."""

import functools
import importlib
import sys
import types
from typing import Any

from anchorjax import _function, _pytree
from anchorjax.methods import pdhg
from anchorjax.methods._base import Recurrence
from anchorjax.methods.pdhg._recurrence import PDHGState

# Modules that are gone, and where their names are now.
MOVED = {
    "drivers._tolerance": "solving._tolerance",
    "drivers.solution": "solving.solution",
    "drivers.solve": "solving.solve",
    "methods._pdhg_control": "methods.pdhg._control",
    "problems._linear": "linalg._matrix",
    "problems._sparse": "linalg._sparse",
    "theory._convergence": "theory",
    "theory._distance_bounds": "theory",
    "theory._merging": "theory",
    "theory._residual_bound": "theory",
    "theory._step_size_range": "theory",
    "theory._summability": "theory",
}


def install() -> None:
    for old, new in MOVED.items():
        module = sys.modules[f"anchorjax.{old}"] = types.ModuleType(f"anchorjax.{old}")
        vars(module)["__getattr__"] = functools.partial(_look_up, new)
    vars(_pytree)["_Function"], vars(pdhg)["PDHGState"] = _function.Function, PDHGState
    Recurrence.__setstate__ = _restore_method  # type: ignore[attr-defined]


def _look_up(module: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(importlib.import_module(f"anchorjax.{module}"), name)


def _restore_method(method: Recurrence, state: dict[str, Any]) -> None:
    """PDHG had no class of its own."""
    vars(method).update(state)
    if method.name == "pdhg":
        method.__class__ = pdhg._PDHG
