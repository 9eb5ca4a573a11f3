"""One test for each thing that ``cvxpy_internals`` assumes. A new CVXPY must pass them all."""

import copy
import pickle
import re

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize

from scripts import ROOT
from vimodel.modeling.expressions.atoms import RULES
from vimodel.modeling.expressions.walking import leaves
from vimodel_backends import cvxpy_internals as internals

x, s, p = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter(value=0.5, nonneg=True)


def same(first, second):
    return list(map(id, first)) == list(map(id, second))


def test_no_other_module_reaches_inside():
    inside = (
        r"(from|import) cvxpy\.|save_value|save_dual_value|sparse_idx|\.numeric\(|dual_variables"
    )
    inside += r"|canonicalize|solve_via_data|unpack_results|\.original_p"
    files = [*ROOT.glob("vimodel/**/*.py"), *ROOT.glob("backends/**/*.py")]
    found = [file.name for file in files if re.search(inside, file.read_text(encoding="utf-8"))]
    assert found == ["cvxpy_internals.py"]


def test_every_class_that_has_a_rule_still_has_its_name():
    names, classes = set(), [cp.Expression]
    for cls in classes:
        names.add(cls.__name__)
        classes += cls.__subclasses__()
    assert RULES.keys() - names == set()


def test_kinds_of_nodes():
    assert internals.is_kind(x**3, "Power") and internals.is_kind(cp.norm(x), "Pnorm")
    assert internals.is_affine_atom(cp.sum(x)) and not internals.is_affine_atom(cp.exp(x))
    kinds = [internals.kinds(c)[0] for c in (x <= 1, x == 1, cp.NonNeg(x), cp.Zero(x))]
    assert kinds == ["Inequality", "Equality", "NonNeg", "Zero"]
    assert same((x >= s).args[1:], [x])  # the smaller side comes first
    assert internals.is_kind(cp.pos(x), "maximum") and internals.is_kind(
        cp.neg(x).args[0], "minimum"
    )
    assert internals.is_kind(cp.sum_squares(x), "quad_over_lin")


@pytest.mark.parametrize(
    "holder",
    [
        lambda: cp.power(x, p),
        lambda: cp.huber(x, p),
        lambda: cp.PowCone3D(x[0], x[1], s, p),
        lambda: partial_optimize(cp.Problem(cp.Minimize(p * s + x[0]), [s >= x[1]]), [s]),
    ],
)
def test_parameters_among_the_settings(holder):
    assert same(leaves(internals.settings(holder()), cp.Parameter), [p])


def test_a_perspective_keeps_its_function_beside_its_arguments():
    function = cp.sum(cp.abs(x - p))
    atom = cp.perspective(function, s)
    assert same(atom.args, [s, x]) and internals.perspective_function(atom) is function
    assert same(internals.settings(atom), [function])


def test_inner_problems():
    bound = x >= 1
    assert same(internals.inner_problem(cp.transforms.indicator([bound]))[1], [bound])
    partial = partial_optimize(cp.Problem(cp.Minimize(s), [s >= x]), [s])
    objective, [constraint] = internals.inner_problem(partial)
    assert same(internals.arguments(partial), [x]) and constraint.args[0] is x
    assert objective is not s and objective.is_nonneg()


def test_exponents_are_kept_as_given_and_rounded_only_in_cones():
    weights, point = np.array([0.3333, 0.6667]), np.array([100.0, 2.0])
    assert internals.exponent(x**0.3333).value == 0.3333
    assert internals.exponent(cp.pnorm(x, 1.3333)) == 1.3333
    kept, shares = internals.mean_weights(cp.geo_mean(cp.hstack([x, s]), [3.333, 0, 6.667]))
    assert kept.tolist() == [True, False, True] and shares == pytest.approx(weights, rel=1e-15)
    assert internals.huber_limit(cp.huber(x, 3)).value == 3
    assert internals.is_rounded(cp.pnorm(x, 1.3333)) and not internals.is_rounded(cp.pnorm(x, 3))
    exact = internals.unrounded(cp.geo_mean(x, weights))
    assert internals.evaluate(exact, [point]) == pytest.approx(np.prod(point**weights), rel=1e-14)
    assert internals.is_kind(internals.atom_as_cones(exact, [x])[1][0], "PowConeND")


def test_an_atom_is_rebuilt_with_its_settings():
    other = cp.Variable(2, value=[3.0, -4.0])
    assert internals.rebuilt(cp.huber(x, 2), [other]).value == pytest.approx([8, 12])


def test_cones_bound_an_atom_tightly_without_touching_its_argument():
    assert internals.has_cones(cp.norm1(x)) and not internals.has_cones(cp.sum(x) * 2)
    for bound, cones in (
        internals.atom_as_cones(cp.norm1(x), [x]),
        internals.tree_as_cones(cp.sum(cp.abs(x))),
    ):
        assert cp.Problem(cp.Minimize(bound), [*cones, x == [3, -4]]).solve() == pytest.approx(7)
    quadrature = internals.quadrature_as_cones(cp.RelEntrConeQuad(x[:1], x[1:], x[:1], 2, 2))
    assert not any(internals.is_kind(part, "RelEntrConeQuad") for part in quadrature)


def test_values_are_stored_unchecked_and_sparse_ones_apart():
    plain, patterned = cp.Variable(nonneg=True), cp.Variable((2, 2), sparsity=([0], [1]))
    internals.store(plain, np.array(-1e-3))
    assert plain.value == -1e-3 and internals.sparsity(plain) is None
    internals.store(patterned, np.array([[0, 5.0], [0, 0]]))
    kept = internals.stored_value(patterned)
    internals.store(patterned, kept, as_stored=True)
    assert sp.issparse(kept) and patterned.value_sparse.toarray()[0, 1] == 5


def test_dual_values_of_cones_are_split_by_argument():
    cone = cp.PowCone3D(x, x + 1, x + 2, 0.5)
    internals.store_dual(cone, np.arange(6.0).reshape(3, 2))
    np.testing.assert_array_equal(cone.dual_value, [[0, 1], [2, 3], [4, 5]])
    assert len(internals.dual_leaves(cone)) == 3


def test_every_read_of_a_parameter_is_seen():
    reads = []
    with internals.on_read(reads.append):
        assert (2 * p).value == 1 and reads
    reads.clear()
    assert p.value == 0.5 and not reads and type(p) is cp.Parameter


def test_a_copy_has_new_ids_and_parts_lists_what_it_copies():
    constraint = x <= 1
    assert copy.deepcopy(x).id != x.id
    assert {id(constraint.expr), id(constraint.args[0])} <= set(
        map(id, internals.parts(constraint))
    )


def test_solvers_declare_their_cones():
    assert internals.solver_cones("OSQP") == (set(), True)
    assert {"SOC", "ExpCone", "PowCone3D"} <= internals.solver_cones("CLARABEL")[0]


@pytest.mark.parametrize("solver", ["CLARABEL", "OSQP", "SCS"])
def test_a_solve_in_steps_sets_values_and_duals(solver):
    y = cp.Variable(value=7.0)
    floor = y >= 1
    internals.solve(cp.Problem(cp.Minimize(y**2), [floor]), solver, lambda: {"verbose": False}, {})
    assert [y.value, floor.dual_value] == pytest.approx([1, 2], abs=1e-3)


def test_a_copy_compiles_once_it_has_forgotten_the_original():
    y = cp.Variable()
    cp.Problem(cp.Minimize(y), [y >= 1]).solve()
    twin = copy.deepcopy(y)
    internals.forget_compiled(twin)
    assert twin.canonical_form[0].data == twin.id


def test_a_plain_atom_has_the_value_that_its_numeric_gives():
    x = cp.Variable(2, value=[1.0, 2.0])
    assert internals.is_plain_atom(atom := cp.exp(x)) and not internals.is_plain_atom(x)
    assert np.array_equal(internals.evaluate(atom, [x.value]), atom.value)
    assert not internals.is_plain_atom(cp.transforms.indicator([x >= 0]))


def test_an_index_keeps_its_key_and_unnamed_leaves_are_counted():
    x = cp.Variable(4)
    assert internals.index_key(x[1:]) == slice(1, None) and internals.index_key(x[[0, 2]]) == [0, 2]
    assert x.name() == f"var{x.id}" and cp.Parameter().name().startswith("param")


def test_a_note_on_a_leaf_is_copied_and_stored_with_it():
    y = cp.Variable()
    internals.set_note(y, "axes", [["a"]])
    for twin in (copy.deepcopy(y), pickle.loads(pickle.dumps(y))):
        assert internals.note(twin, "axes") == [["a"]] and internals.note(twin, "other") is None


def test_atoms_read_their_settings_when_they_are_evaluated():
    with internals.as_if_all(lambda parameter: np.array(3.0)):
        assert internals.evaluate(cp.power(s, p), [np.array(2.0)]) == 8
        assert internals.evaluate(cp.huber(s, p), [np.array(2.0)]) == 4
    assert internals.largest_count(cp.sum_largest(x, 1.5)) == 1.5
