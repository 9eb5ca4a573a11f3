"""The order in which the causes of a failed run are looked for."""

from typing import Any, Protocol

from ..reduction.iterate import Iterate
from ..reduction.model import Model, distance_from
from ..result import Status
from ..verdict.membership import FALSE_PROJECTION, projections_hold
from . import messages, operator_faults
from .messages import Verdict
from .operator_faults import Decrease
from .ray_search import RaySearch
from .rays import Ray
from .trail import Trail


class Auxiliary(Protocol):
    """Solves the problems that vimodel poses for itself."""

    def __call__(self, model: Model, tol: float | None) -> Iterate:
        """The answer or the best point, within a small budget."""

    def diagnosed(self, model: Model) -> Verdict:
        """The verdict of a default solve."""

    def solver(self) -> Any:
        """A function that solves one model after another with the user's backend."""


class Diagnosis:
    """Without ``auxiliary`` it looks for no cause that needs solves of its own.

    ``decrease`` is evidence that F is not monotone.
    """

    def __init__(self, auxiliary: Auxiliary | None, model: Model) -> None:
        self._auxiliary, self._model = auxiliary, model
        rays_are_proof = model.nonconvex is None
        self._search = RaySearch(auxiliary) if auxiliary and rays_are_proof else None
        self.has_search_left = auxiliary is not None
        self.decrease: Decrease | None = None

    def note(self, decrease: Decrease | None) -> None:
        """Keep the first evidence against monotonicity."""
        self.decrease = self.decrease or decrease

    def seek_decrease(self, trail: Trail) -> None:
        """Search the iterates and the Jacobian for such evidence, if there is none yet."""
        if not self.decrease:
            points = [trail.best, trail.start, *trail.recent]
            self.decrease = operator_faults.decreasing_direction(trail.problem, points)

    def infeasibility(self, trail: Trail) -> Verdict | None:
        """A proof that there is no answer: diverging multipliers, or else one search for a ray."""
        may_search, self.has_search_left = self.has_search_left, False
        if self._search is None:
            return self._linear_contradiction() if may_search else None
        ray = self._diverging_multipliers(self._search, trail)
        if ray is None and may_search:
            ray = self._search.contradiction(trail)
            if ray is None and trail.problem.affine:
                ray = self._search.affine_ray(trail)
        return None if ray is None else messages.unbounded(trail.problem.lifted, ray, "")

    def cause(self, trail: Trail) -> Verdict | None:
        """The most specific verdict that the evidence supports, if any."""
        if verdict := self.infeasibility(trail):
            return verdict
        problem = trail.problem
        self.seek_decrease(trail)
        decrease = self.decrease
        if decrease and problem.lifted.model.kinks:
            decrease = operator_faults.decrease_as_written(trail, decrease.direction)
        elif decrease and not operator_faults.beyond_rounding(problem, decrease.direction):
            decrease = None
        if decrease:
            direction = decrease.direction / problem.scaling.units
            return messages.not_monotone(problem.lifted, direction, decrease.proof)
        if self._search and (ray := self._search.curved_ray(trail)):
            return messages.unbounded(problem.lifted, ray, ", provided that F is monotone")
        return None

    def stall(self, trail: Trail, backend_failure: str | None) -> str:
        """The message for a stall that nothing has explained."""
        lifted = trail.problem.lifted
        if self._search and self._search.unproved:
            return messages.suspicion(lifted, self._search.unproved)
        if trouble := trail.problem.evaluator.trouble:
            return (
                f"Steps kept reaching points where {trouble}. Add bounds that keep the operator "
                "finite, or start elsewhere."
            )
        if backend_failure:
            return f"The backend failed on a subproblem: {backend_failure}. Try another backend."
        return (
            "The residual stopped falling. The operator may be noisy or not smooth, or the "
            "solution may lie at infinity. If this residual is good enough, pass it as tol."
        )

    def _diverging_multipliers(self, search: RaySearch, trail: Trail) -> Ray | None:
        for at in trail.recent[-2:]:
            if ray := search.from_multipliers(trail.problem, at):
                return ray
        return None

    def _linear_contradiction(self) -> Verdict | None:
        """Of a set that moves or is not convex, only the fixed linear part can be proved empty."""
        model = self._model
        assert self._auxiliary is not None
        operator = distance_from(model.start)
        linear = Model(operator, model.start, model.region, model.rows, name=model.name)
        verdict = self._auxiliary.diagnosed(linear)
        return verdict if verdict.status is Status.INFEASIBLE else None


def faulty_function(trail: Trail, objection: str) -> str:
    """What is wrong with a user's projection or Jacobian, given the last objection to a point."""
    problem = trail.problem
    if objection == FALSE_PROJECTION or not projections_hold(problem.region, trail.best):
        return FALSE_PROJECTION
    if not problem.lifted.model.has_user_derivatives:
        return ""
    for at in (trail.best, trail.start):
        if (row := operator_faults.wrong_jacobian_row(problem, at)) is not None:
            return (
                "The Jacobian looks wrong: it disagrees with finite differences, most in the "
                f"row of {problem.lifted.name(row)}. Correct jac, or leave it out."
            )
    return ""
