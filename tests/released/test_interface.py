"""Every name, argument and attribute in the docs/api.md of 8907657 exists and is accepted."""

import inspect
import operator
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import vimodel as vi
from vimodel import backends, methods, sets

# A later release may add arguments after these, if they have defaults.
SIGNATURES = {
    "solve": "F x0 over=None jac=None",
    "Affine": "M q=0",
    "Operator": "fun jac=None",
    "Problem": "operators constraints=() penalty=None",
    "Problem.sweep": "self values executor=None",
    "Problem.sensitivity": "self of to",
    "Problem.backward": "self",
    "Game": "players shared=()",
    "Player": "variables cost constraints=() name=None",
    "Saddle": "f minimize=() maximize=() constraints=()",
    "Result.plot": "self ax=None",
    "sets.Reals": "",
    "sets.Orthant": "",
    "sets.Box": "lower=None upper=None",
    "sets.Simplex": "total=1",
    "sets.Ball": "center=0 radius=1",
    "sets.Polyhedron": "A_ub=None b_ub=None A_eq=None b_eq=None lower=None upper=None",
    "sets.SecondOrderCone": "",
    "sets.PSDCone": "",
    "sets.Inequalities": "g jac=None hess=None",
    "sets.Projection": "project",
    "sets.Product": "blocks",
    "methods.Hipnex": "lipschitz=None adaptive=True sigma_hat=None theta=None sigma=0.95",
    "methods.NPE": "lipschitz=None sigma_hat=None",
    "methods.GO2": "",
    "methods.pointwise_bound": "method distance tol first_residual",
    "methods.ergodic_bound": "method distance tol first_residual",
    "methods.tseng_bound": "step_size jacobian_norm sigma_hat step_fraction",
    "backends.Linear": "solver='auto' preconditioner=None signs=None restart=200 max_iter=10000",
    "backends.Interior": "",
    "backends.Cvxpy": "solver=None options",
    "backends.Tseng": "step_fraction=0.7 max_iter=20000 memory=20",
    "backends.register": "backend",
    "backends.available": "",
    "backends.check_conformance": "backend step_sizes",
    "backends.Backend.refusal": "self structure",
    "backends.Backend.start": "self structure work",
    "backends.Solver.solve": "self subproblem",
    "backends.Region.project": "self point",
    "backends.Subproblem.operator": "self z",
    "backends.Subproblem.error": "self z normal",
    "backends.Subproblem.accepts": "self z error",
    "backends.Answer": "point normal accurate=True",
    "plot.compare": "results ax=None against='iteration'",
    "plot.field": "F over=None result=None limits=None ax=None",
}
STATUSES = "solved infeasible no_solution not_monotone stalled iteration_limit time_limit"
STATS = """operator_evaluations jacobian_evaluations jacobian_products factorisations
    inner_iterations total_seconds operator_seconds backend_seconds"""
ROW = "iteration residual gap step_size kind seconds"
F = vi.Affine([[2, 1], [-1, 2]], [-1, 1])  # its zero is (0.6, -0.2)


def has(thing, names):
    return [name for name in names.split() if not hasattr(thing, name)] == []


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_order_and_defaults(name):
    signature = inspect.signature(operator.attrgetter(name)(vi))
    released = [word.partition("=") for word in SIGNATURES[name].split()]
    signature.bind(*released)
    for (word, _, default), today in zip(released, signature.parameters.values(), strict=False):
        assert today.name == word and today.kind == today.POSITIONAL_OR_KEYWORD
        assert not default or today.default == eval(default)


def test_classes_keep_their_bases():
    assert issubclass(vi.ModelError, ValueError) and issubclass(vi.ConvergenceWarning, UserWarning)
    assert issubclass(vi.Game, vi.Problem) and issubclass(vi.Saddle, vi.Problem)
    assert issubclass(backends.SubproblemError, Exception)
    assert all(issubclass(getattr(sets, name), sets.Set) for name in sets.__all__)
    assert all(vi.Status[name.upper()] == name for name in [*STATUSES.split(), "interrupted"])
    assert F([0.6, -0.2]) == pytest.approx(0) and vi.Operator(abs)(-1) == 1


def test_every_option_is_accepted_everywhere(capsys):
    seen, x, p = [], cp.Variable(), cp.Parameter(value=1.0)
    options = {"backend": "auto", "method": "hipnex", "tol": 1e-9, "max_iter": 2000}
    options |= {"time_limit": 60, "verbose": True, "callback": seen.append, "dense_limit": 2**31}
    problem = vi.Problem({x: x - p})
    assert vi.solve(F, [0, 0], **options).success and problem.solve(**options).success
    assert "linear" in problem.explain(**options)
    with ThreadPoolExecutor(1) as pool:
        assert problem.sweep({p: [2]}, pool, **options)[0][x] == pytest.approx(2)
    assert has(seen[0], f"{ROW} x point normal anchor")
    assert "solved" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["hipnex", "npe", "go2"])
def test_methods_by_name(method):
    np.testing.assert_allclose(vi.solve(F, [0, 0], method=method).x, [0.6, -0.2])


def test_backends_by_name():
    names = {"linear", "interior", "cvxpy", "clarabel", "osqp", "scs", "tseng"}
    assert backends.Cvxpy("ECOS").name == "ecos"
    assert names <= backends.available().keys()
    for solver in ("auto", "lu", "gmres", "minres", "lsqr"):
        assert vi.solve(F, [0, 0], backend=backends.Linear(solver)).backend == "linear"


def test_a_result_keeps_its_attributes():
    result = vi.solve(np.arctan, [5.0], method=methods.Hipnex(0.65, False), tol=1e-6)
    assert has(result, "x status success message residual backend subproblem_solves multipliers")
    assert has(result.stats, STATS) and has(result.ergodic, "y v epsilon large_steps weight")
    assert set(ROW.split()) <= set(pd.DataFrame(result.history).columns)
    assert {row.kind for row in result.history} == {"start", "large", "null"}


def test_games_keep_their_attributes():
    x, y = cp.Variable(), cp.Variable()
    player, cap = vi.Player(x, (x - 2) ** 2, name="one"), x <= 1
    game, saddle = vi.Game([player], [cap]), vi.Saddle((x - 1) ** 2 - y**2 + 3, x, y)
    result = game.solve()
    assert game.players == [player] and player.name == "one" and has(player, "variables cost")
    assert [result[x], result[cap], player.value] == pytest.approx([1, 2, 1])
    assert saddle.solve().success and saddle.value == pytest.approx(3)


def test_a_plug_in_sees_what_it_saw():
    class Inspecting(backends.Backend):
        name, kinds = "inspecting", frozenset({"box", "second-order"})

        def start(self, structure, work):
            assert has(structure, "region matrix_free affine")
            assert has(structure.region, "size lower upper kinds project")
            assert has(structure.region.cones[0], "kind indices")
            assert has(work, "tick factorisations cache")
            return Passing(backends.Interior().start(structure, work))

    class Passing(backends.Solver):
        def __init__(self, inner):
            self.inner, self.exact = inner, inner.exact

        def solve(self, subproblem):
            assert has(subproblem, "point value normal anchor step_size sigma_hat")
            assert backends.to_dense(subproblem.jacobian).shape == (2, 2)
            answer = self.inner.solve(subproblem)
            return backends.Answer(answer.point, answer.normal, answer.accurate)

    assert has(Inspecting(), "priority matrix_free") and has(backends, "Structure Work")
    result = vi.solve(F, [0, 0], sets.SecondOrderCone(), backend=Inspecting())
    assert result.success and result.backend == "inspecting"
