"""A tqdm bar, which the host drives or, under `jit`, compiled code."""

import functools
import itertools
import threading
from typing import Any

import jax
import numpy as np

from anchorjax._branch import across_lanes
from anchorjax._pytree import Node, static

_tokens = itertools.count()
_bars: dict[int, tuple] = {}  # the bar, its exact count, and the parts that ended
_lock = threading.Lock()  # devices report from their own threads


class Gauge(Node):
    """How far a bar moves, and what it shows."""

    amount: Any
    total: Any
    unit: str = static()
    shown: dict[str, Any]
    absolute: bool = static(default=False)  # whether `amount` is the whole count


def new_token(progress: bool) -> np.ndarray | None:
    """Names one call's bar. It is traced, so that a new bar needs no new program."""
    return np.asarray(next(_tokens), np.int32) if progress else None


def advance(token: Any, gauge: Gauge, ended: Any, parts: int) -> None:
    """Move a bar, which opens at the first report and closes when all `parts` end."""
    from tqdm.auto import tqdm

    with _lock:
        if int(token) not in _bars:
            _bars[int(token)] = (
                tqdm(total=round(float(gauge.total)), unit=gauge.unit),
                0,
                0,
            )
        bar, count, finished = _bars[int(token)]
        count = float(gauge.amount) + (0 if gauge.absolute else count)
        finished += int(ended)
        _bars[int(token)] = bar, count, finished
        shown = {name: f"{float(x):.1e}" for name, x in gauge.shown.items()}
        bar.set_postfix(shown, refresh=False)
        bar.update(round(count) - bar.n)
        if finished == parts:
            bar.total = bar.n
            close(token)


def close(token: Any) -> None:
    if token is not None and int(token) in _bars:
        _bars.pop(int(token))[0].close()


def report(token: Any, gauge: Gauge, ended: Any, parts: int) -> None:
    """`advance`, from compiled code; once for all the lanes of a user's `vmap`."""
    news = jax.tree.map(across_lanes, (token, gauge, ended))
    jax.debug.callback(functools.partial(advance, parts=parts), *news)
