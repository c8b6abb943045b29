"""A loop by hand may donate its state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import anchorjax as ax


class Own(NamedTuple):
    z: jax.Array
    anchor: jax.Array
    k: int
    key: jax.Array


KEY = jax.random.key(0)
OWN = ax.Method(
    lambda problem, z0: Own(z0, z0, 0, KEY),
    lambda problem, state: state._replace(z=problem.operator(state.z), k=state.k + 1),
)


@pytest.mark.parametrize(
    "method", [ax.feg(), ax.pdhg(), OWN, ax.restart(OWN)], ids=repr
)
def test_donated_steps_equal_a_run_and_spare_the_users_arrays(method):
    matrix, z0 = jnp.array([[3.0, 0], [1, 2]]), (jnp.ones(2), jnp.ones(2))
    problem = ax.bilinear(matrix)
    step, state = jax.jit(method.step, donate_argnums=1), method.init(problem, z0)
    for _ in range(3):
        state = step(problem, state)
    assert not any(x.is_deleted() for x in (matrix, *z0, KEY))
    np.testing.assert_allclose(
        state.z, ax.run(method, problem, z0, num_steps=3).state.z
    )
