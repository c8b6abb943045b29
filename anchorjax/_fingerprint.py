"""Values that are equal only if two Python functions compute the same thing.

`fingerprint` traces the function, so it sees whatever the function reads. `snapshot`
is far cheaper, but gives up on anything beyond plain numbers, arrays and functions.
Neither keeps an array alive, unless a callback does.
"""

import contextlib
import dataclasses
import functools
import hashlib
import sys
import types
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

_LIBRARIES = {"anchorjax", "jax", "math", "numpy", "optax"}
# Names by which a function could read something that its code does not mention.
_INDIRECT = {"__import__", "eval", "exec", "globals", "open"}
_INDIRECT |= {"fromfile", "genfromtxt", "load", "loadtxt", "memmap"}
_CUSTOM = "custom_jvp", "custom_vjp"
_LONGEST_LIST = 256


class Fingerprint(NamedTuple):
    operations: Any
    size: int = 0  # of the constants, in bytes
    calls_back: bool = False  # to Python, and so to one function's own objects


def fingerprint(function: Callable[..., Any], inputs: list[Any]) -> Fingerprint:
    """The operations that `function` traces to."""
    constants: list[Any] = []
    names: set[str] = set()

    def describe(value: Any) -> Any:
        if hasattr(value, "eqns"):
            return operations(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _contents(value)
        return tuple(map(describe, value)) if isinstance(value, tuple | list) else value

    def operations(closed: Any) -> Any:
        jaxpr, own = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        constants.extend(own)
        numbers = {v: i for i, v in enumerate([*jaxpr.constvars, *jaxpr.invars])}
        atom = lambda v: _contents(v.val) if isinstance(v, Literal) else numbers[v]
        lines = []
        for equation in jaxpr.eqns:
            name, parameters = equation.primitive.name, equation.params
            names.add(name)
            if name.startswith(_CUSTOM):
                parameters = {k: v for k, v in parameters.items() if hasattr(v, "eqns")}
            if name.endswith("callback"):
                parameters = parameters | {
                    "callback": _captures(parameters["callback"])
                }
            arguments = list(map(atom, equation.invars))
            lines.append((name, arguments, describe(list(parameters.items()))))
            for output in equation.outvars:
                numbers[output] = len(numbers)
        return list(map(_contents, own)), lines, list(map(atom, jaxpr.outvars))

    def traced(function: Callable[..., Any]) -> Any:
        # A new lambda, since JAX would look an old one up in its own cache.
        make = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)
        closed, shapes = make(*inputs)
        return operations(closed), str(jax.tree.structure(shapes))

    def pullback(*inputs: Any) -> Any:
        outputs, backward = jax.vjp(function, *inputs)
        return backward(outputs)

    with jax.default_matmul_precision("highest"):
        found = [traced(function)]
        size = sum(getattr(constant, "nbytes", 0) for constant in constants)
        # A custom rule shows only when it is used.
        if any(name.startswith(_CUSTOM) for name in names):
            try:
                found.append(traced(pullback))
            except Exception as error:  # then no driver can use it either
                found.append(type(error))
    return Fingerprint(found, size, any(name.endswith("callback") for name in names))


def _captures(value: Any, depth: int = 0) -> Any:
    """A callback is made anew in each trace, but reads the same objects as it runs."""
    parts: Any
    if isinstance(value, types.FunctionType):
        cells = (cell.cell_contents for cell in value.__closure__ or ())
        parts = value.__code__, value.__defaults__, *cells
    elif isinstance(value, functools.partial):
        parts = value.func, value.args, *value.keywords.items()
    elif dataclasses.is_dataclass(value) and type(value).__module__.startswith("jax"):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif type(value) is tuple:
        parts = value
    else:  # a bound method equals the last one, and arrays have no plain equality
        return _Identical(value) if type(value).__hash__ is None else value
    return [_captures(part, depth + 1) for part in parts] if depth < 8 else value


@dataclasses.dataclass(eq=False)
class _Identical:
    value: Any

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identical) and self.value is other.value


def snapshot(function: Any) -> Any:
    """The function's code and all that it can read; None if that cannot be told."""
    seen: dict[int, int] = {}

    def describe(value: Any) -> Any:
        if type(value) in (bool, int, float, str, types.NoneType):
            return repr(value)
        if type(value) is np.ndarray or isinstance(value, np.generic | jax.Array):
            return _contents(value)
        if _is_from_library(value):
            return id(value)
        if id(value) in seen:
            return "again", seen[id(value)]
        if type(value) in (tuple, list, dict) and len(value) <= _LONGEST_LIST:
            parts = [*value, *value.values()] if type(value) is dict else value
            return type(value), list(map(describe, parts))
        if type(value) is not types.FunctionType:
            raise LookupError
        seen[id(value)] = len(seen)
        names = _names(value.__code__)
        if _INDIRECT & names or (names & sys.modules.keys()) - _LIBRARIES:
            raise LookupError
        used = {k: v for k, v in value.__globals__.items() if k in names}
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        held = used, cells, value.__defaults__, value.__kwdefaults__, vars(value)
        return value.__code__, describe(held)

    try:
        return describe(function)
    except (LookupError, ValueError, RecursionError):
        return None


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_from_library(value: Any) -> bool:
    """Whether it is one of their modules, or what such a module holds by that name."""
    if isinstance(value, types.ModuleType):
        return value.__name__.partition(".")[0] in _LIBRARIES
    module, name = (str(getattr(value, k, "")) for k in ("__module__", "__name__"))
    exported = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    return module.partition(".")[0] in _LIBRARIES and exported is value


def _contents(array: Any) -> Any:
    if isinstance(array, jax.Array) and array.size <= _LONGEST_LIST:
        with contextlib.suppress(TypeError, RuntimeError):  # a tracer or a key, say
            array = np.asarray(array)
    if isinstance(array, jax.Array) or not hasattr(array, "__array__"):
        return repr(array) if np.isscalar(array) else _Same(array)
    array = np.asarray(array)
    if array.dtype == object:
        raise LookupError
    digest = hashlib.sha256(np.ravel(array).view(np.uint8).data).digest()
    return array.dtype, array.shape, digest


class _Same:
    """A JAX array cannot change, so it is enough that it is the same one."""

    def __init__(self, array: Any) -> None:
        self.array = weakref.ref(array)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.array() is other.array() is not None
