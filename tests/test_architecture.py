"""Imports point one way, use no private JAX, and change nothing."""

import ast
import collections
import graphlib
import subprocess
import sys
from pathlib import Path

import anchorjax as ax

PACKAGE = Path(ax.__file__).parent
# From the bottom up. The private helpers at the top level lie below them all.
LAYERS = [
    "linalg",
    "prox",
    "problems",
    "methods",
    "drivers",
    "solving",
    "theory",
    "optim",
    "plot",
    "figures",
    "__main__",
]
ON_TOP = PACKAGE / "__init__.py", PACKAGE / "_moved.py"


def imports():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from (
                    (path, f"{node.module}.{alias.name}") for alias in node.names
                )


def height(name):
    name = name.removesuffix(".py")
    if name in LAYERS:
        return LAYERS.index(name)
    # The package's own namespace holds all up to `solve`.
    return -1 if name.startswith("_") else LAYERS.index("solving") + 0.5


def test_imports_point_down():
    upward = [
        (path, name)
        for path, name in imports()
        if name.split(".")[0] == "anchorjax" and path not in ON_TOP
        if height([*name.split("."), ""][1])
        > height(path.relative_to(PACKAGE).parts[0])
    ]
    assert upward == []


def test_there_is_no_import_cycle():
    """Imports inside functions, and those for type checkers alone, count too."""
    dotted = lambda path: ".".join(
        path.relative_to(PACKAGE.parent).with_suffix("").parts
    )
    modules = {dotted(path).removesuffix(".__init__") for path in PACKAGE.rglob("*.py")}
    graph = collections.defaultdict(set)
    for path, name in imports():
        target = name if name in modules else name.rpartition(".")[0]
        if target in modules:
            graph[dotted(path).removesuffix(".__init__")].add(target)
    assert "anchorjax.solving._loop" in graph["anchorjax.solving._solver"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_drivers_name_no_form_and_no_method():
    shared = "problems.base", "problems._", "methods._"
    named = {
        (path.name, name.split(".")[1])
        for path, name in imports()
        if path.parent.name in ("drivers", "solving")
        if name.startswith(("anchorjax.problems", "anchorjax.methods"))
        if not name.removeprefix("anchorjax.").startswith(shared)
    }
    assert named == {("_defaults.py", "methods"), ("worst_merging.py", "problems")}


def test_no_private_modules_of_other_packages():
    outside = {name for _, name in imports() if not name.startswith("anchorjax")}
    assert "jax.numpy" in outside
    assert [name for name in outside if "._" in name] == []


def test_importing_changes_no_setting_and_starts_no_backend():
    program = """
import sys, jax
before = dict(jax.config.values)
import anchorjax as ax
assert not {"matplotlib", "optax", "xarray"} & set(sys.modules)
ax.optim, ax.plot, ax.theory
assert {k: jax.config.values[k] for k in before} == before
assert "matplotlib" not in sys.modules
jax.config.update("jax_num_cpu_devices", 3)  # an error once a backend runs
"""
    subprocess.run([sys.executable, "-c", program], check=True)
