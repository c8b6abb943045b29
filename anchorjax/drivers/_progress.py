"""A tqdm bar, which the host drives or, under `jit`, compiled code."""

import itertools
import threading
from typing import Any

import jax
import numpy as np

_tokens = itertools.count()
_bars: dict[int, list[Any]] = {}  # the bar, its exact count, and the parts that ended
_lock = threading.Lock()  # devices report from their own threads


def new_token(progress: bool) -> np.ndarray | None:
    """Names one call's bar. It is traced, so that a new bar needs no new program."""
    return np.asarray(next(_tokens), np.int32) if progress else None


def advance(
    token: Any,
    amount: Any,
    ended: Any,
    total: Any,
    *,
    unit: str,
    parts: int,
    **shown: Any,
) -> None:
    """Move a bar, which opens at the first report and closes when all `parts` end."""
    from tqdm.auto import tqdm

    with _lock:
        if int(token) not in _bars:
            _bars[int(token)] = [tqdm(total=int(total), unit=unit), 0.0, 0]
        entry = _bars[int(token)]
        bar, entry[1], entry[2] = (
            entry[0],
            entry[1] + float(amount),
            entry[2] + int(ended),
        )
        bar.set_postfix({k: f"{float(x):.1e}" for k, x in shown.items()}, refresh=False)
        bar.update(round(entry[1]) - bar.n)
        if entry[2] == parts:
            bar.total = bar.n
            close(token)


def close(token: Any) -> None:
    if token is not None and int(token) in _bars:
        _bars.pop(int(token))[0].close()


def report(*numbers: Any, unit: str, parts: int, **shown: Any) -> None:
    """`advance`, from compiled code."""
    move = lambda numbers, shown: advance(*numbers, unit=unit, parts=parts, **shown)
    jax.debug.callback(move, numbers, shown)
