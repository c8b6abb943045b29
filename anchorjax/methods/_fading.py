"""An anchor weight that fades where the anchor only holds the iterates back."""

import jax
import jax.numpy as jnp

from anchorjax._vector import Vector, safe_divide

# The fall in the residual that ends an epoch. A fading anchor needs no early restart,
# and long epochs are faster on rotations.
ENOUGH = 0.01


def horizon(anchor: Vector, z: Vector, g: Vector) -> jax.Array:
    """τ = 2⟨g, z_0 − z⟩/‖g‖². Monotonicity gives τ‖g‖ ≤ 2‖z_0 − z*‖."""
    return 2 * safe_divide(g @ (anchor - z), g @ g)


def fading_weight(phi: jax.Array, k: jax.Array) -> jax.Array:
    """β = (k/φ)²/(φ + 1), with φ raised to k.

    φ counts the worst-case steps that the progress so far is worth. A rotation keeps it
    near k, and β near the optimal 1/(k + 1). A contraction makes it outrun k; there
    even 1/(φ + 1), which keeps the Lyapunov function tight, halves the linear rate.
    """
    phi = jnp.fmax(phi, k)
    return safe_divide(k, phi) ** 2 / (phi + 1)
