"""The two-call methods, as alternating half and full steps."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from anchorjax._pytree import Scalar
from anchorjax._vector import Vector, select
from anchorjax.methods._anchoring import (
    Weights,
    eag_weights,
    feg_weights,
    full_step,
    half_step,
    sm_eag_weights,
)
from anchorjax.optim._arguments import (
    as_nonnegative,
    as_period,
    as_schedule,
    require_params,
)
from anchorjax.optim._state import ExtragradientState
from anchorjax.optim._step import as_updates, begin_step, end_step, first_state, terms
from anchorjax.optim._whole_steps import whole_steps


def extragradient(
    learning_rate: optax.ScalarOrSchedule,
) -> optax.GradientTransformationExtraArgs:
    """Extragradient. Two updates make a step, or one with `grad_fn=`.

    With B z the gradient passed to `update` at the parameters z:

        z_{k+1/2} = z_k − α B z_k
        z_{k+1}   = z_k − α B z_{k+1/2}

    Args:
        learning_rate: α, or a schedule over whole steps. The proof covers α < 1/L.

    Example:
        >>> tx, z = ax.optim.extragradient(0.5), jnp.array([1.0, 0.0])
        >>> state = tx.init(z)
        >>> for _ in range(2):  # min over x, max over y of xy
        ...     updates, state = tx.update(jnp.array([z[1], -z[0]]), state, z)
        ...     z = z + updates
        ...     print(z)
        [1.  0.5]
        [0.75 0.5 ]

    References:
        Korpelevich, "The extragradient method for finding saddle points and other
        problems", 1976.
    """
    return _alternate(lambda k, alpha: Weights(0, 1), learning_rate, None, anchor=False)


def eag(
    learning_rate: optax.ScalarOrSchedule, *, restart_every: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Extra anchored gradient (EAG). Two updates make a step, or one with `grad_fn=`.

    With B z the gradient at z, β_k = 1/(k + 1) and w = β_k z_0 + (1 − β_k) z_k:

        z_{k+1/2} = w − α B z_k
        z_{k+1}   = w − α B z_{k+1/2}

    Args:
        learning_rate: α, or a schedule over whole steps; see `ax.eag` for its range.
        restart_every: Move z_0 to z_k and set k to 0 after this many whole steps.

    Example:
        >>> B = lambda z: jnp.array([z[1], -z[0]])  # min over x, max over y of xy
        >>> tx, z = ax.optim.eag(0.5), jnp.array([1.0, 0.0])
        >>> updates, state = tx.update(B(z), tx.init(z), z, grad_fn=B)
        >>> print(z + updates)
        [0.75 0.5 ]

    References:
        Yoon and Ryu, "Accelerated algorithms for smooth convex-concave minimax
        problems with O(1/k²) rate on squared gradient norm", 2021.
    """
    return _alternate(lambda k, alpha: eag_weights(k), learning_rate, restart_every)


def feg(
    learning_rate: optax.ScalarOrSchedule, *, restart_every: int | None = None
) -> optax.GradientTransformationExtraArgs:
    """Fast extragradient (FEG). Two updates make a step, or one with `grad_fn=`.

    With B z the gradient at z, β_k = 1/(k + 1) and w = β_k z_0 + (1 − β_k) z_k:

        z_{k+1/2} = w − (1 − β_k) α B z_k
        z_{k+1}   = w − α B z_{k+1/2}

    The very first update is zero, because β_0 = 1.

    Args:
        learning_rate: α, or a schedule over whole steps. The proof covers α ≤ 1/L.
        restart_every: Move z_0 to z_k and set k to 0 after this many whole steps.

    Example:
        >>> tx, z = ax.optim.feg(1.0), jnp.array([1.0, 0.0])
        >>> state = tx.init(z)
        >>> for _ in range(20):  # ten steps on min over x, max over y of xy
        ...     updates, state = tx.update(jnp.array([z[1], -z[0]]), state, z)
        ...     z = z + updates
        >>> print(f"{z[1]:.3f}")
        0.200

    References:
        Lee and Kim, "Fast extra gradient methods for smooth structured
        nonconvex-nonconcave minimax problems", 2021.
    """
    return _alternate(lambda k, alpha: feg_weights(k), learning_rate, restart_every)


def sm_eag(
    learning_rate: optax.ScalarOrSchedule,
    strong_monotonicity: Scalar,
    *,
    restart_every: int | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SM-EAG+. Two updates make a step, or one with `grad_fn=`. It is FEG at μ = 0.

    With B z the gradient at z, β_k = 1/Σ_{j ≤ k} (1 + 2αμ)^j,
    η_k = (1 − β_k)/(1 + 2αμ) and w = β_k z_0 + (1 − β_k) z_k:

        z_{k+1/2} = w − η_k α B z_k
        z_{k+1}   = w − α B z_{k+1/2}

    Args:
        learning_rate: α, or a schedule over whole steps, whose current value then
            stands for α in β_k too. The proof covers α ≤ (√(L² + μ²) + μ)/L².
        strong_monotonicity: μ, such as the weight of a penalty μ/2 ‖·‖² on each player.
        restart_every: Move z_0 to z_k and set k to 0 after this many whole steps.

    Example:
        >>> B = lambda z: jnp.array([z[1], -z[0]]) + 0.5 * z
        >>> tx, z = ax.optim.sm_eag(1.0, 0.5), jnp.array([1.0, 0.0])
        >>> state = tx.init(z)
        >>> for _ in range(30):
        ...     updates, state = tx.update(B(z), state, z, grad_fn=B)
        ...     z = z + updates
        >>> print(jnp.linalg.norm(z) < 1e-4)
        True

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", 2025.
    """
    mu = as_nonnegative("strong_monotonicity", strong_monotonicity)

    def weights(k: jax.Array, alpha: jax.Array) -> Weights:
        return sm_eag_weights(k, alpha, mu.astype(alpha.dtype))

    return _alternate(weights, learning_rate, restart_every)


def _alternate(
    weights_at: Callable[[jax.Array, jax.Array], Weights],
    learning_rate: optax.ScalarOrSchedule,
    restart_every: int | None,
    *,
    anchor: bool = True,
) -> optax.GradientTransformationExtraArgs:
    schedule, period = as_schedule(learning_rate), as_period(restart_every)

    def init(params: optax.Params) -> ExtragradientState:
        return first_state(params, anchor=anchor)

    def update(
        updates: optax.Updates,
        state: ExtragradientState,
        params: optax.Params | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ExtragradientState]:
        require_params(params, updates)
        here, slope, second = Vector.of(params), Vector.of(updates), state.mid_step
        # z_k is read from the parameters, so a projection between updates counts.
        state = select(second, state, begin_step(state, here, schedule))

        z0, z, alpha, k = terms(state)
        weights = weights_at(k, alpha)
        target = select(
            second,
            full_step(z0, z, slope, alpha, weights),
            half_step(z0, z, slope, alpha, weights),
        )

        state = select(second, end_step(state, period), state)
        return as_updates(target - here, updates), state

    return whole_steps(optax.GradientTransformationExtraArgs(init, update))
