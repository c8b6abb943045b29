"""Where pickles of earlier releases look for what has since moved."""

import importlib
import sys
import types

# old module: {old name: "new module.new name"}, all within the package
MOVED = {
    "_pytree": {"_Function": "_function.Function"},
    "drivers._tolerance": {"SolveState": "solving._tolerance.SolveState"},
    "drivers.solution": {
        name: f"solving.solution.{name}"
        for name in ("ConvergenceWarning", "Solution", "Status")
    },
    "drivers.solve": {"solve": "solving.solve.solve"},
    "methods._pdhg_control": {"Limits": "methods.pdhg._control.Limits"},
    "methods.pdhg": {"PDHGState": "methods.pdhg._recurrence.PDHGState"},
    "problems._linear": {"Dense": "linalg._matrix.Dense"},
    "problems._sparse": {
        name: f"linalg._sparse.{name}" for name in ("Sparse", "Strips")
    },
}


def install() -> None:
    for old, names in MOVED.items():
        path = f"anchorjax.{old}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name, target in names.items():
            home, _, new = f"anchorjax.{target}".rpartition(".")
            setattr(module, name, getattr(importlib.import_module(home), new))
