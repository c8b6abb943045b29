"""Where pickles of earlier releases look for what has since moved."""

import importlib
import sys
import types

# old module: {old name: "new module.new name"}, all within the package
MOVED = {
    "_pytree": {"_Function": "_function.Function"},
}


def install() -> None:
    for old, names in MOVED.items():
        path = f"anchorjax.{old}"
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name, target in names.items():
            home, _, new = f"anchorjax.{target}".rpartition(".")
            setattr(module, name, getattr(importlib.import_module(home), new))
