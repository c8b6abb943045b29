"""A tqdm bar that compiled code drives."""

import itertools
import threading
from typing import Any

import jax
import numpy as np

_tokens = itertools.count()
_bars: dict[int, Any] = {}
_lock = threading.Lock()  # devices report from their own threads


def new_token(progress: bool) -> np.ndarray | None:
    """Names one call's bar. It is traced, so that a new bar needs no new program."""
    return np.asarray(next(_tokens), np.int32) if progress else None


def report(
    token: jax.Array,
    amount: Any,
    total: Any,
    unit: str,
    *,
    last: bool | None = None,
    **shown: Any,
) -> None:
    """Advance a bar, which opens at its first report.

    It closes at the `last` report or, if that is None, when it is full.
    """

    def update(token: Any, amount: Any, total: Any, shown: dict[str, Any]) -> None:
        from tqdm.auto import tqdm

        with _lock:
            if int(token) not in _bars:
                _bars[int(token)] = tqdm(total=int(total), unit=unit)
            bar = _bars[int(token)]
            postfix = {name: f"{float(x):.1e}" for name, x in shown.items()}
            bar.set_postfix(postfix, refresh=False)
            bar.update(int(amount))
            if last or (last is None and bar.n >= bar.total):
                bar.total = bar.n
                _bars.pop(int(token)).close()

    if isinstance(total, int):  # it may not fit in int32, so keep it on the host
        jax.debug.callback(lambda t, n, s: update(t, n, total, s), token, amount, shown)
    else:
        jax.debug.callback(update, token, amount, total, shown)
