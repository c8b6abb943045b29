"""adaptive_halpern against plain iteration in NumPy."""

import jax.numpy as jnp
import numpy as np
import pytest

import anchorjax as ax


def linear(z, data):
    return data[0] @ z + data[1]


def plain_path(mapping, z, num_steps):
    path = [z]
    for _ in range(num_steps):
        path.append(mapping(path[-1]))
    return np.array(path)


def path(problem, z0, num_steps):
    method = ax.adaptive_halpern()
    return ax.run(method, problem, z0, num_steps=num_steps, record=("z",)).z


@pytest.mark.parametrize("discount", [0.99, 0.999])
def test_is_plain_iteration_on_a_max_norm_contraction_that_circles(discount):
    data = discount * np.roll(np.eye(6), 1, axis=0), np.arange(6) - 2.5
    expected = plain_path(lambda z: linear(z, data), np.zeros(6), 300)
    actual = path(ax.fixed_point(linear, args=data), np.zeros(6), 300)
    np.testing.assert_allclose(actual, expected, atol=1e-11)


def test_is_plain_iteration_on_a_front_that_moves_undiscounted():
    problem = ax.fixed_point(lambda v: jnp.append(v[1:], 1))
    np.testing.assert_array_equal(path(problem, np.zeros(500), 500)[-1], 1)


def test_lets_plain_iteration_finish_an_undiscounted_chain():
    values = np.random.default_rng(0).standard_normal(60)
    problem = ax.fixed_point(lambda v: jnp.append(v[1:], 0))
    np.testing.assert_array_equal(path(problem, values, 60)[-1], 0)


def test_anchors_on_a_rotation_and_lets_go_when_a_contraction_is_left():
    cos, sin = np.cos(0.3), np.sin(0.3)
    matrix = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 0.998]])
    problem = ax.fixed_point(linear, args=(matrix, np.zeros(3)))
    z = path(problem, np.ones(3), 4000)
    assert np.abs(z[-1, :2]).max() < 1e-6  # plain iteration stays on its circle
    assert z[-1, 2] / z[-1001, 2] < 1.2 * 0.998**1000  # an anchor halves this rate


def test_refuses_a_prox():
    problem = ax.inclusion(lambda z: z, prox=ax.prox.nonnegative())
    with pytest.raises(ValueError, match="adaptive_feg"):
        ax.solve(problem, 1.0, ax.adaptive_halpern())
