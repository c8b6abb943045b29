"""Builds docs/reference.md from the docstrings: `python docs/make_reference.py`."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import anchorjax as ax

PAGE = Path(__file__).with_name("reference.md")
TOP_LEVEL = {
    "Problems": ("anchorjax.problems",),
    "Methods": ("anchorjax.methods",),
    "Drivers": ("anchorjax.drivers", "anchorjax.solving", "anchorjax._over"),
}
SUBMODULES = "prox", "gallery", "theory", "optim", "plot"


def sections() -> Iterator[tuple[str, dict[str, Any]]]:
    """Each heading, with the public functions and classes under it by full name."""
    members = {name: getattr(ax, name) for name in ax.__all__ if name not in SUBMODULES}
    for title, packages in TOP_LEVEL.items():
        yield (
            title,
            {
                f"ax.{k}": v
                for k, v in members.items()
                if v.__module__.startswith(packages)
            },
        )
    for name in SUBMODULES:
        module = getattr(ax, name)
        members = {f"ax.{name}.{k}": getattr(module, k) for k in module.__all__}
        yield (
            f"ax.{name}",
            {k: v for k, v in members.items() if v.__module__.startswith("anchorjax")},
        )


def signature(function: Any) -> str:
    """The parameters with their defaults, and without annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def class_members(cls: type) -> Iterator[tuple[str, Any]]:
    """The public methods, with their signatures, and properties."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("anchorjax")]
    for name, member in (item for base in ours for item in vars(base).items()):
        if not name.startswith(("_", "tree_")):
            if inspect.isfunction(member):
                yield name + signature(member), member
            elif isinstance(member, property):
                yield name, member


def as_markdown(docstring: str) -> str:
    """Google-style sections become lists, and examples become code blocks."""
    text, *parts = re.split(r"^(\w+):\n", docstring, flags=re.MULTILINE)
    blocks = [text.rstrip()]
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        body = textwrap.dedent(body).strip()
        if title == "Example":
            blocks.append(f"```pycon\n{body}\n```")
        elif title in ("Args", "Attributes", "Warns", "Raises"):
            entries = re.sub(r"\n +", " ", body)
            blocks.append(re.sub(r"^(\S+):", r"- `\1`:", entries, flags=re.MULTILINE))
        else:
            blocks.append(f"*{title}:* {body}")
    return "\n\n".join(blocks)


def page() -> str:
    blocks = [
        "# API reference",
        "Built from the docstrings by `python docs/make_reference.py`. Whatever is not "
        "listed here is private. The examples assume\n`import anchorjax as ax, jax, "
        "jax.numpy as jnp, numpy as np`.",
    ]
    for title, members in sections():
        blocks.append(f"## {title}")
        for name, member in members.items():
            blocks.append(f"### {name}")
            if inspect.isfunction(member) or member is ax.Method:
                blocks.append(f"`{member.__name__}{signature(member)}`")
            blocks.append(as_markdown(inspect.getdoc(member) or ""))
            if inspect.isclass(member):
                summary = lambda value: " ".join((inspect.getdoc(value) or "").split())
                blocks.append(
                    "\n".join(
                        f"- `{k}`: {summary(v)}" for k, v in class_members(member)
                    )
                )
    return "\n\n".join(filter(None, blocks)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
