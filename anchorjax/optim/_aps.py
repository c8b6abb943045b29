"""The anchored Popov scheme: each gradient ends one step and begins the next."""

from typing import Any

import optax

from anchorjax._vector import Vector, select
from anchorjax.methods._anchoring import eag_weights, full_step, half_step
from anchorjax.optim._arguments import (
    as_period,
    as_schedule,
    copy_params,
    require_params,
)
from anchorjax.optim._state import APSState
from anchorjax.optim._step import as_updates, begin_step, end_step, first_state, terms


def aps(
    learning_rate: optax.ScalarOrSchedule, *, restart_every: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """The anchored Popov scheme (APS). One update a step; `grad_fn=` is ignored.

    With B v the gradient at v, β_k = 1/(k + 1), w = β_k z_0 + (1 − β_k) z_k and
    v_0 = z_0:

        v_{k+1} = w − α B v_k
        z_{k+1} = w − α B v_{k+1}

    After k + 1 updates the parameters are v_{k+1}, and `get_iterate` returns z_k.
    If you project the parameters, z_{k+1} moves by as much as v_{k+1} did.

    Args:
        learning_rate: α, or a schedule over steps; see `ax.aps` for its range.
        restart_every: Move z_0 to z_k and set k to 0 after this many steps.

    Example:
        >>> tx, v = ax.optim.aps(0.5), jnp.array([1.0, 0.0])
        >>> state = tx.init(v)
        >>> for _ in range(2):  # min over x, max over y of xy
        ...     updates, state = tx.update(jnp.array([v[1], -v[0]]), state, v)
        ...     v = v + updates
        >>> print(ax.optim.get_iterate(state, v))
        [0.75 0.5 ]

    References:
        Tran-Dinh and Luo, "Halpern-type accelerated and splitting algorithms for
        monotone inclusions", 2021.
    """
    schedule, period = as_schedule(learning_rate), as_period(restart_every)

    def init(params: optax.Params) -> APSState:
        return APSState(*first_state(params), proposal=copy_params(params))

    def update(
        updates: optax.Updates,
        state: APSState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, APSState]:
        require_params(params, updates)
        v, slope = Vector.of(params), Vector.of(updates)

        z0, z, alpha, k = terms(state)
        z = full_step(z0, z, slope, alpha, eag_weights(k))
        # Without this, z would drift away from parameters that a projection holds.
        z = z + (v - Vector.of(state.proposal))
        # The first update has no step to end.
        z, state = select(state.mid_step, (z, end_step(state, period)), (v, state))

        state = begin_step(state, z, schedule)
        z0, z, alpha, k = terms(state)
        move = as_updates(half_step(z0, z, slope, alpha, eag_weights(k)) - v, updates)
        proposal = (v + Vector.of(move)).like(state.proposal)
        return move, state._replace(proposal=proposal)

    return optax.GradientTransformationExtraArgs(init, update)
