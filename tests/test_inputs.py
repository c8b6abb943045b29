"""Untidy input gives the clean answer, and bad input an error that names the cure."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import anchorjax as ax

TABLE = [[2, 1], [-1, 3]]
SQUARE = ax.affine(TABLE)
XY = ax.minimax(lambda x, y: x * y)


def final(problem, z0, method=None):
    return ax.run(method or ax.feg(0.1), problem, z0, num_steps=3).state.z


@pytest.mark.parametrize(
    "start", [[-1, 1], (-1, 1), np.array([-1, 1]), pd.Series([-1, 1])]
)
def test_starts(start, dtype):
    clean = jnp.array([-1.0, 1.0])
    assert final(ax.affine(TABLE), start).dtype == dtype
    np.testing.assert_array_equal(
        final(ax.affine(TABLE), start), final(ax.affine(TABLE), clean)
    )
    np.testing.assert_array_equal(final(XY, start), final(XY, tuple(clean)))


def test_scalar_and_tree_starts(dtype):
    problem = ax.inclusion(lambda z: z)
    expected = final(problem, jnp.array(1.0))
    assert final(problem, 1) == final(problem, 1.0) == expected
    z = final(problem, {"dense": {"kernel": [[1, 1]], "bias": None}, "scale": 1})
    assert z["dense"]["bias"] is None
    np.testing.assert_allclose(z["dense"]["kernel"], [[expected, expected]], rtol=1e-6)


@pytest.mark.parametrize(
    "matrix",
    [
        TABLE,
        *(np.array(TABLE, dtype) for dtype in (int, ">i2", ">f8", np.longdouble)),
        np.ma.masked_equal(TABLE, -999),
        pd.DataFrame(TABLE),
        pd.DataFrame(TABLE, dtype="Int64"),
    ],
)
def test_matrices(matrix, dtype):
    clean = np.array(TABLE, float)
    for form in ax.affine, ax.matrix_game:
        np.testing.assert_array_equal(
            final(form(matrix), None), final(form(clean), None)
        )


def test_args_keep_integers_and_accept_tables():
    args = {"index": np.array([1, 0]), "weights": pd.Series([2.0, 3.0])}
    problem = ax.inclusion(lambda z, a: a["weights"] * z[a["index"]], args=args)
    np.testing.assert_array_equal(problem.operator([1, 10]), [20, 3])


@pytest.mark.parametrize(
    "wide",
    [
        3_000_000_000,
        np.array([3_000_000_000]),
        np.uint64(2**32),
        pd.Series([-3_000_000_000]),
        ax.over("a", [1, 3_000_000_000]),
    ],
    ids=lambda x: type(x).__name__,
)
def test_wide_integers_never_wrap(wide):
    expected = jax.tree.map(np.asarray, wide)
    found = ax.fixed_point(jnp.add, args=wide).args
    np.testing.assert_array_equal(*map(jax.tree.leaves, (found, expected)))
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`args`.*as a float"):
        ax.fixed_point(jnp.add, args=wide)


def test_nor_do_they_inside_a_callable_pytree():
    mapping = jax.tree_util.Partial(jnp.add, np.array([3_000_000_000]))
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"`mapping`.*a float"):
        ax.fixed_point(mapping)


def test_masked_entries_are_refused_wherever_they_stand():
    table = np.ma.masked_equal([[1, -999], [2, 3]], -999)
    for call in (
        lambda: ax.matrix_game(table),
        lambda: ax.matrix_game(list(table)),
        lambda: ax.matrix_game(ax.over("game", [table, table])),
        lambda: ax.affine(TABLE, table[0]),
        lambda: ax.inclusion(jnp.add, args={"row": table[0]}),
        lambda: ax.prox.box(table[0]),
        lambda: ax.prox.box(list(table[0])),
        lambda: final(SQUARE, table[0]),
        lambda: final(SQUARE, list(table[0])),
    ):
        with pytest.raises(ValueError, match=r"masked entries.*\.filled"):
            call()


def test_a_dict_of_proxes_is_their_product():
    problem = ax.inclusion(lambda z: z, prox={"w": ax.prox.l1(0.5), "b": None})
    assert problem.backward({"w": 2, "b": 2}, 1.0) == {"w": 1.5, "b": 2}


def test_float32_data_stays_float32_with_x64_on():
    game = ax.matrix_game(np.array(TABLE, np.float32))
    for result in ax.run(ax.feg(np.float64(0.1)), game, num_steps=2), ax.solve(game):
        floats = [
            x for x in jax.tree.leaves(result) if jnp.issubdtype(x.dtype, jnp.floating)
        ]
        assert {x.dtype for x in floats} == {np.dtype("float32")}


def test_a_point_may_have_a_field_named_z():
    from typing import NamedTuple

    class Point(NamedTuple):
        x: float
        z: float

    problem = ax.inclusion(lambda p: Point(p.z, -p.x))
    np.testing.assert_allclose(final(problem, Point(1, 0)), final(XY, (1, 0)))


def run(problem, z0=(1.0, 2.0), method=None, **options):
    return ax.run(method or ax.feg(0.1), problem, z0, **{"num_steps": 2} | options)


two, three = ax.over("a", [0.1, 0.2]), ax.over("a", np.ones((3, 2)))
BAD = {
    "`operator` must return the shape": lambda: run(ax.inclusion(lambda z: z[0])),
    "`operator` must return the shape and structure": lambda: run(
        ax.inclusion(jnp.stack)
    ),
    "`operator` returned complex": lambda: run(ax.inclusion(lambda z: 1j * z), 1.0),
    "`operator` must be a function": lambda: ax.inclusion(np.eye(2)),
    "`mapping` must return": lambda: run(ax.fixed_point(jnp.sum), [1, 2], ax.ohm()),
    "`prox` must return": lambda: run(ax.affine(TABLE, prox=lambda z, t: z[:1])),
    "`resolvent` must return": lambda: run(
        ax.inclusion(jnp.sin, resolvent=lambda z, t: z[0]), [1, 2], ax.ohm()
    ),
    "`objective` must return one real number": lambda: run(
        ax.minimax(lambda x, y: jnp.stack([x, y]))
    ),
    "`z0` is complex": lambda: run(SQUARE, [1j, 0]),
    "`z0` must be a pair": lambda: run(XY, np.ones(3)),
    r"`z0` has the shape \(3,\)": lambda: run(SQUARE, np.ones(3)),
    r"`z0\[1\]` has the shape": lambda: run(ax.matrix_game(TABLE), ([1, 0], [1, 0, 0])),
    "`z0` is needed": lambda: ax.solve(XY),
    "`z0` is a ForwardState that feg cannot": lambda: run(
        XY, run(XY, method=ax.eg(0.1)).state
    ),
    "`matrix` is complex": lambda: ax.affine(1j * np.eye(2)),
    "`matrix` must be square": lambda: ax.affine(np.ones((2, 3))),
    "`matrix` must have 2 dim.*ax.over": lambda: ax.matrix_game(np.ones((2, 2, 2))),
    "`matrix` must be a rectangular": lambda: ax.matrix_game([[1, 2], [3]]),
    "`matrix` is empty": lambda: ax.matrix_game(np.ones((0, 2))),
    "probably not linear": lambda: run(ax.bilinear(jnp.sin)),
    "`offset` has 3": lambda: ax.affine(TABLE, [1, 2, 3]),
    "`row_player`": lambda: ax.matrix_game(TABLE, row_player="maximise"),
    "`args` holds a str": lambda: ax.inclusion(jnp.sin, args={"mode": "fast"}),
    "`contraction` is 2": lambda: ax.fixed_point(jnp.sin, contraction=2),
    "`step_size` is -1": lambda: ax.feg(-1),
    "`step_size` is 0": lambda: ax.eag(ax.over("a", [0.1, 0])),
    "`step_size` is nan": lambda: ax.ohm(np.nan),
    "`step_size` must be one number.*ax.over": lambda: ax.feg([0.1, 0.2]),
    "`step_size` must be a number.*ax.optim": lambda: ax.feg(lambda k: 0.1),
    "`strong_monotonicity` .* exceeds `lipschitz`": lambda: ax.inclusion(
        jnp.sin, lipschitz=1, strong_monotonicity=2
    ),
    "`strong_monotonicity` .* exceeds": lambda: ax.minimax(
        jnp.multiply, lipschitz=0.15, strong_monotonicity=two
    ),
    "needs a Lipschitz.*`lipschitz=`.*`step_size=`": lambda: run(XY, method=ax.feg()),
    "apg needs a Lipschitz": lambda: run(XY, method=ax.apg(0.1)),
    r"`over\('a'\)` is used with the lengths 2 and 3": lambda: run(
        SQUARE, three, ax.feg(two)
    ),
    "`values` of over.*same, non-empty": lambda: ax.over("a", 1.0),
    "`values` of over.*differ": lambda: ax.over("a", [np.ones(2), np.ones(3)]),
    "`name` must be a string": lambda: ax.over([1, 2], "a"),
    "`method` is a function.*ax.feg": lambda: run(XY, method=ax.feg),
    "The order is run": lambda: ax.run(XY, ax.feg(), num_steps=1),
    r"as \(x0, y0\)": lambda: ax.solve(XY, 1.0, 2.0),
    "`prox_y` is a constructor": lambda: ax.minimax(jnp.dot, prox_y=ax.prox.simplex),
    "as one last argument": lambda: run(ax.inclusion(lambda z, a, b: z, args=(1, 2))),
    "`problem` is a Instance.*`.problem`": lambda: run(ax.gallery.huber()),
    "`num_steps` is -1": lambda: run(XY, num_steps=-1),
    "`num_steps` is 2.5": lambda: run(XY, num_steps=2.5),
    "`num_steps` is 10,000,000,000": lambda: run(XY, num_steps=1e10),
    "`num_steps`.*cannot be traced": lambda: jax.jit(lambda n: run(XY, num_steps=n))(3),
    "`every` is 0": lambda: run(XY, every=0),
    "`every` is 7": lambda: run(XY, every=[1, 7]),
    "`record` names 'path'": lambda: run(XY, record="path"),
    "`record` names 'steps'": lambda: run(XY, record={"steps": lambda p, s: 0}),
    "`record` holds": lambda: run(XY, record=[len]),
    "`batch_size` is 0": lambda: run(XY, batch_size=0),
    "`devices` shards a batch": lambda: run(XY, devices=2),
    "`devices` is 99": lambda: run(XY, method=ax.feg(two), devices=99),
    "`methods` repeats": lambda: ax.merging_paths(
        [ax.feg(), ax.feg()], SQUARE, num_steps=1
    ),
    "`methods` is feg": lambda: ax.merging_paths(ax.feg(), SQUARE, num_steps=1),
    "`atol` is -1": lambda: ax.solve(SQUARE, atol=-1),
    "`max_steps` is -1": lambda: ax.solve(SQUARE, max_steps=-1),
    "`init` returned a int": lambda: run(
        XY, method=ax.Method(lambda p, z: 0, lambda p, s: s)
    ),
    "`step` turned a state": lambda: run(
        XY, method=ax.Method(ax.feg(1).init, lambda p, s: s.z)
    ),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
