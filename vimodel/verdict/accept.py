"""The only way to ``solved``: scale the problem at a point, polish the point, run the checks."""

import contextlib
from functools import cache

from vimodel_backends.errors import SubproblemError

from ..polish.algebra import Lent, LinearAlgebra
from ..polish.faces import Faces
from ..polish.lifted_steps import Steps, small_steps
from ..polish.refinement import Refinement
from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.scaling.equilibration import face_scaling
from . import checks, regular
from .certificate import Certificate
from .evidence import Evidence, Neighbours


def accept(
    evaluator: Evaluator,
    pair: Iterate,
    algebra: LinearAlgebra,
    tol: float | None = None,
    steps: Steps | None = None,
) -> Certificate:
    """The verdict on a primal-dual point of the evaluator's model, in the user's units.

    It knows nothing of how the point was found. A regular answer needs no scaling, and is
    recognised first, by the ``steps`` that led to it or else by new ones.
    Factors that ``algebra`` lends polish any other point. They spare a factorisation in the
    point's own scaling only where that could change nothing.
    """
    if tol is not None:
        return checks.by_tolerance(evaluator, pair, tol)
    try:
        if pair.gap:
            return _with_gap(evaluator, pair, algebra)
        if found := _as_regular(evaluator, pair, algebra, steps):
            return found
        if algebra.lent and algebra.lent.faces.system:
            found = _with_lent_factors(evaluator, pair, algebra.lent)
            if found.passes:
                return found
            pair = found.pair
        return _in_own_scaling(evaluator, pair, algebra)
    except SubproblemError:  # a face that cannot be solved proves nothing
        return Certificate(pair, passes=False)


def polished(evaluator: Evaluator, pair: Iterate, algebra: LinearAlgebra) -> Iterate | None:
    """A complementary point near this one, for a search that can do no more. It is no verdict.

    In a box, Newton's method goes on from there, however often its active set must change. In
    cones it would seldom recover.
    """
    faces = _own_faces(evaluator, pair, algebra)
    if evaluator.lifted.region.cones:
        return evaluator.pair(*faces.complementary(pair.point, pair.normal))
    refinement = Refinement(evaluator, faces, pair, patient=True)
    with contextlib.suppress(SubproblemError):
        _judged(refinement)
    return refinement.pair


def _as_regular(
    evaluator: Evaluator, pair: Iterate, algebra: LinearAlgebra, steps: Steps | None
) -> Certificate | None:
    """A verdict only if it is a pass."""
    lifted = evaluator.lifted
    if not (lifted.affine or lifted.model.has_exact_slopes):
        return None
    with contextlib.suppress(SubproblemError):
        if steps is None and algebra.may_factorise and not lifted.region.cones:
            steps = small_steps(evaluator, pair)
        return regular.certificate(evaluator, steps) if steps else None
    return None


def _with_lent_factors(evaluator: Evaluator, pair: Iterate, lent: Lent) -> Certificate:
    """A verdict that passes only if it is conclusive, and otherwise has the polished point."""
    refinement = Refinement(evaluator, lent.faces, pair, earlier=lent.earlier)
    with contextlib.suppress(SubproblemError):
        correction = refinement.correction()
        if not evaluator.lifted.region.cones:
            evidence = Evidence.of(correction)
            found = checks.run(evidence, lent.faces)
            if found.passes and found.final and evidence.holds_in_any_scaling:
                return found
    return Certificate(refinement.pair, passes=False)


def _in_own_scaling(evaluator: Evaluator, pair: Iterate, algebra: LinearAlgebra) -> Certificate:
    """Near a pole, polishing can leave its scaling far behind. A pass is then judged again."""
    faces = _own_faces(evaluator, pair, algebra)
    jacobian = evaluator.last_jacobian
    found = _judged(Refinement(evaluator, faces, pair))
    if found.passes and found.newton and found.newton.correction.face.jacobian is not jacobian:
        later = _own_faces(evaluator, found.pair, algebra)
        if later.scaling.differs_from(faces.scaling):
            return _judged(Refinement(evaluator, later, found.pair))
    return found


def _with_gap(evaluator: Evaluator, pair: Iterate, algebra: LinearAlgebra) -> Certificate:
    """If it passes, it gives way to the nearest complementary point where that is better."""
    faces = _own_faces(evaluator, pair, algebra)

    @cache
    def complementary() -> list[Certificate]:
        """The verdicts on the nearest complementary point as it is, and once it is polished."""
        with contextlib.suppress(SubproblemError):
            if nearest := evaluator.pair(*faces.complementary(pair.point, pair.normal)):
                refinement = Refinement(evaluator, faces, nearest)
                first = checks.run(Evidence.of(refinement.present_correction()), faces)
                return [first, _judged(refinement)]
        return []

    found = _judged(Refinement(evaluator, faces, pair), complementary)
    for other in complementary()[1:] if found.passes else ():
        if other.passes and (other.final or other.relative_error < found.relative_error):
            return other
    return found


def _own_faces(evaluator: Evaluator, pair: Iterate, algebra: LinearAlgebra) -> Faces:
    return algebra.faces(evaluator.lifted.region, face_scaling(evaluator, pair))


def _judged(refinement: Refinement, neighbours: Neighbours = list) -> Certificate:
    """Polish and check, with a new Jacobian for as long as the old one may be at fault."""
    while True:
        evidence = Evidence.of(refinement.correction(), neighbours)
        found = checks.run(evidence, refinement.faces)
        if not found.passes and refinement.drop_noise():
            evidence = Evidence.of(refinement.present_correction())
            found = checks.run(evidence, refinement.faces)
        is_settled = found.passes and found.final
        if not refinement.may_gain(is_settled, evidence.fails_taylor_test):
            return found
        if not refinement.linearise_again(carefully=evidence.fails_taylor_test):
            return Certificate(found.pair, passes=False)
