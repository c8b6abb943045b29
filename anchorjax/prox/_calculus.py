"""Rules that make a new prox from others."""

from typing import Any

import jax

from anchorjax._over import is_over
from anchorjax._pytree import Node, PyTree, as_callable
from anchorjax.prox._base import Prox, split


def _is_factor(node: Any) -> bool:
    return node is None or callable(node) or is_over(node)


class Product(Node):
    proxes: PyTree

    def __call__(self, z: PyTree, step_size: Any = 1.0) -> PyTree:
        proxes, structure = jax.tree.flatten(self.proxes, is_leaf=_is_factor)
        return structure.unflatten(
            part if prox is None else prox(part, step_size)
            for prox, part in zip(proxes, split("proxes", structure, z), strict=True)
        )


def product(proxes: PyTree) -> Prox:
    """Apply one prox to each part of z."""
    convert = lambda p: p if p is None or is_over(p) else as_callable("proxes", p)
    return Product(jax.tree.map(convert, proxes, is_leaf=_is_factor))
