"""Answers belong to the call that made them, under JAX's ordinary modes."""

import dataclasses

import cvxpy as cp
import numpy as np
import pytest

import vimodel as vi
from layered import supply

jax = pytest.importorskip("jax")
jnp = pytest.importorskip("jax.numpy")
vj = pytest.importorskip("vimodel.jax")
tracing = pytest.importorskip("vimodel.jax.tracing")


@dataclasses.dataclass(frozen=True)
class Spring:
    stiffness: object

    def __call__(self, x):
        return self.stiffness * x - 6


def test_each_solve_of_a_loop_keeps_its_own_function():
    def total(load):
        answers = []
        for rate in (2.0, 5.0):
            answers.append(vj.solve(lambda x: rate * x - load, 0.0))  # noqa: B023
        return sum(answers)

    for transformed in (jax.jit(total), jax.grad(total), jax.jit(jax.grad(total))):
        assert transformed(1.0) == pytest.approx(0.7)
    assert jax.vmap(total)(jnp.array([1.0, 2.0])).tolist() == pytest.approx([0.7, 1.4])


@pytest.mark.parametrize("compiled_inside", [False, True])
def test_an_array_that_is_changed_between_solves_is_read_again(compiled_inside):
    loads = np.ones(300)

    def F(x):
        def residual(x, own=loads.copy()):  # noqa: B008
            return 2 * x - own

        return (jax.jit(residual) if compiled_inside else residual)(x)

    assert vj.solve(F, np.zeros(300))[150] == pytest.approx(0.5)
    loads[150] = 8
    assert vj.solve(F, np.zeros(300))[150] == pytest.approx(4)


def test_an_equal_program_is_compiled_once():
    counts = []
    for load in (1.0, 2.0, 3.0):
        assert vj.solve(lambda x, b: 7 * x - b, 0.0, args=(load,)) == pytest.approx(load / 7)
        counts.append(tracing._shared.cache_info().misses)
    assert counts[0] == counts[-1]


@pytest.mark.parametrize("hidden", [False, True])
def test_unlisted_parameters_count_as_at_the_call(hidden):
    x, load, rate = cp.Variable(), cp.Parameter(), cp.Parameter(value=1.0)
    F = (lambda x: rate.value * x - load.value) if hidden else rate * x - load
    layer = vj.Layer(vi.Problem({x: F}), load, x)

    def total(given):
        answers = []
        for value in (2.0, 5.0):
            rate.value = value
            answers += layer(given)
        return sum(answers)

    assert jax.jit(total)(1.0) == pytest.approx(0.7) and jax.grad(total)(1.0) == pytest.approx(0.7)


def test_a_nan_stays_in_its_member_in_both_modes():
    layer, prices, weights = vj.Layer(*supply()), jnp.array([1.0, 3.0]), jnp.array([np.nan, 1.0])

    def supplied(prices):
        return layer(prices, 9.0)[0]

    pulled, pushed = jax.vjp(supplied, prices)[1](weights), jax.jvp(supplied, [prices], [weights])
    for slopes in (pulled[0], pushed[1]):
        assert np.isnan(slopes[0]) and slopes[1] == 0.5


def test_dataclasses_as_functions_and_as_arguments():
    spring = Spring(jnp.array([2.0, 3.0]))
    assert vj.solve(spring, np.zeros(2)).tolist() == pytest.approx([3, 2])
    assert vj.solve(lambda x, F: F(x), np.zeros(2), args=spring).tolist() == pytest.approx([3, 2])
    assert vi.solve(vj.operator(spring), np.zeros(2)).x == pytest.approx([3, 2])
    assert jax.grad(lambda k: vj.solve(Spring(k), 0.0))(2.0) == pytest.approx(-1.5)


def test_typed_keys_also_when_traced():
    def answer(scale, key):
        return vj.solve(lambda x, k: x - scale * jax.random.normal(k), 0.0, args=(key,))

    keys = jax.random.split(jax.random.key(3))
    noise = [float(jax.random.normal(key)) for key in keys]
    assert answer(1.0, keys[0]) == pytest.approx(noise[0], rel=1e-5)
    slopes = jax.jit(jax.vmap(jax.grad(answer), (None, 0)))(2.0, keys)
    assert slopes.tolist() == pytest.approx(noise, rel=1e-5)


def test_disable_jit_allows_indexing_and_branches():
    def branching(x, load):
        return 2 * x - load if x > 0 else x - load

    with jax.disable_jit():
        found = vj.solve(lambda x: x.at[0].add(x[0]) - 4, np.zeros(2))
        assert found.tolist() == pytest.approx([2, 4])
        assert jax.grad(lambda b: vj.solve(branching, 1.0, args=(b,)))(4.0) == pytest.approx(0.5)
        assert jax.grad(lambda p: vj.Layer(*supply())(p, 9.0)[0])(3.0) == 0.5


def test_half_precision_is_solved_in_single():
    def answer(load):
        return vj.solve(lambda x: x**3 + x - load, jnp.zeros((), jnp.bfloat16))

    found, slope = jax.value_and_grad(answer)(jnp.bfloat16(10))
    assert found == 2 and found.dtype == jnp.bfloat16
    assert float(slope) == pytest.approx(1 / 13, rel=1e-2)


def test_a_complex_operator_is_refused():
    with pytest.raises(vi.ModelError, match="complex"):
        vj.solve(lambda x: x * (1 + 1j) - 1, np.zeros(2))


def test_a_double_precision_matrix_that_is_changed_in_place():
    M = np.eye(2)
    for stiffness in (1, 2, 4, 8):
        M[0, 0] = stiffness
        assert vj.solve(lambda x: M @ x - 1, np.zeros(2))[0] == pytest.approx(1 / stiffness)


def test_flags_and_counts_are_constants():
    def F(x, count, doubled):
        return x - jnp.ones(count).sum() * (2 if doubled else 1)

    assert vj.solve(F, 0.0, args=(3, True)) == pytest.approx(6)
