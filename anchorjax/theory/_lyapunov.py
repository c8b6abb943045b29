"""Lyapunov functions and their summable series, as statistics of a run."""

import jax

from anchorjax._inputs import as_scalar
from anchorjax._pytree import Node, PyTree, Scalar
from anchorjax.methods._base import State, with_vectors
from anchorjax.methods._oracle import Oracle
from anchorjax.problems.base import Problem
from anchorjax.theory._setting import as_optional_point, as_solution, distance_between
from anchorjax.theory._table import TABLE, Series


class Lyapunov(Node):
    """A pytree, so that a new solution or distance does not recompile a run."""

    distance: Scalar
    solution: PyTree
    comonotonicity: Scalar

    def __call__(self, problem: Problem, state: State) -> jax.Array:
        series, oracle = _analysis("lyapunov", problem, state)
        if self.solution is None:
            D = oracle.real(self.distance)
        else:
            D = distance_between(state.anchor, as_solution(problem, self.solution))
        rho = oracle.real(self.comonotonicity)
        return series.lyapunov(oracle, with_vectors(state), D, rho)


def lyapunov(
    *, distance: Scalar = None, solution: PyTree = None, comonotonicity: Scalar = 0.0
) -> Lyapunov:
    """V_k of `feg`, `sm_eag`, `eag` or `aps`, as a statistic for a driver's `record`.

        V_k = p_k ‖B z_k‖² + q_k ⟨B z_k − μ (z_k − z_0), z_k − z_0⟩ + (1/(2α) + μ) D²

    - FEG: μ = 0, q_k = k and p_k = αk²/2. With a prox, g_k stands for B z_k. With a
      comonotonicity ρ, α + 2ρ stands for α, and p_k is smaller by kρ.
    - SM-EAG+: q_k = Σ_{j < k} (1 + 2αμ)^−j and p_k = α (1 + 2αμ)^{k−1} q_k²/2.
    - EAG: μ = 0, q_k = k and, with r = αL, p_k = α (k + 1)(k + r (k − 1))/(2 (1 + r)),
      except that p_0 = α (1 − 3r + 6r² − 2r⁴)/(2 (1 − r)² (1 + r)(2 + r)).
    - APS: EAG's, plus p_k L² ‖z_k − v_k‖².

    In the proven range V_k never rises and is never negative, until p_k magnifies the
    rounding error in B z_k. It is a measurement, so it is recorded outside the range
    too. EAG's and APS's read L at each record: give a large matrix its `lipschitz=`.

    Args:
        distance: D = ‖z_0 − z*‖. It only shifts V_k.
        solution: z*, in place of `distance`. Either may be `ax.over` a batch.
        comonotonicity: The ρ that was given to `feg`.

    Example:
        >>> problem, z0, solution = ax.gallery.rotation()
        >>> record = {"V": ax.theory.lyapunov(solution=solution)}
        >>> print(ax.run(ax.feg(0.5), problem, z0, num_steps=1, record=record).V)
        [1.     0.8125]

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Lemma 4.4 and
        appendices B and E.
    """
    if (distance is None) == (solution is None):
        raise ValueError("V_k needs ‖z0 − z*‖. Pass either `distance` or `solution`.")
    return Lyapunov(
        as_scalar("distance", distance, at_least=0),
        as_optional_point("solution", solution),
        as_scalar("comonotonicity", comonotonicity),
    )


def summand(problem: Problem, state: State) -> jax.Array:
    """The k-th term of a method's summable series, as a statistic for `record`.

        FEG       ‖k B z_k − (k + 1) B z_{k+1/2}‖²
        SM-EAG+   (1 + 2αμ)^k ‖η_k B z_k − B z_{k+1/2}‖²
        EAG       (k + 1)² ‖B z_k − B z_{k+1/2}‖²
        APS       (k + 1)² ‖B v_k − B v_{k+1}‖²

    Recorded at every step, the terms sum to at most `summability_bound`, until their
    weights magnify the rounding error in B. Each costs one call of B, not counted.

    Args:
        problem: A problem without a prox.
        state: The state of `feg` (with ρ = 0), `sm_eag`, `eag` or `aps`.

    Example:
        >>> problem, z0, _ = ax.gallery.rotation()
        >>> record = {"term": ax.theory.summand}
        >>> trace = ax.run(ax.feg(0.5), problem, z0, num_steps=100, record=record)
        >>> print(f"{trace.term.sum():.3f}")
        5.333

    References:
        Yoon and Ryu, "Accelerated minimax algorithms flock together", Lemmas 3.2 and
        4.4 and appendix B.
    """
    series, oracle = _analysis("summand", problem, state)
    oracle.refuse_prox("ax.theory.lyapunov")
    return series.term(oracle, with_vectors(state), oracle.real(state.k))


def _analysis(name: str, problem: Problem, state: State) -> tuple[Series, Oracle]:
    for series in (theorems.series for theorems in TABLE.values()):
        if series is not None and series.state is type(state):
            return series, Oracle(
                problem._shaped(state.z), state.z, f"ax.theory.{name}"
            )
    raise ValueError(
        f"`record` holds ax.theory.{name}, which is not defined for a "
        f"{type(state).__name__}. Run ax.feg, ax.sm_eag, ax.eag or ax.aps, without "
        "restarts and, for all but ax.feg, without a prox."
    )
