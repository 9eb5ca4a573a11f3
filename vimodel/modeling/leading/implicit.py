"""A leader whose followers are large, or have cones or Python functions. Their answer is unique.

The cost is then a function of the choices alone. SciPy's SLSQP minimises it, with the answer's
derivatives, and small moves of each choice look for descent at a kink.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from vimodel_backends.linalg.matrices import Vector, largest, to_dense
from vimodel_backends.region import Region

from ...autodiff.forms import stack
from ...autodiff.tape import Tape
from ...diagnosis.messages import Verdict, limit
from ...polish.terms import DIGITS
from ...result import Status
from ...studies.leading.search import NOT_FEASIBLE, NOT_STATIONARY
from ...studies.study import Study
from ..solving.attempts import Attempt
from ..solving.derivatives import Derivatives
from .followers import Followers
from .stating import Choices, Stating

# The small moves are these shares of each choice's size. So many choices are moved at most.
MOVES, MOST_MOVED = (1e-3, 1e-6), 20
# SLSQP is resumed at most so often.
ROUNDS = 8
# A constraint may be off by this share of its terms.
ALLOWED = DIGITS / 10


class Trial(NamedTuple):
    """Some choices, the followers' answer, and there the cost and the constraints' rows.

    ``violation`` is the largest of a constraint, as a share of its terms.
    """

    values: Vector
    attempt: Attempt
    point: Vector
    outputs: Vector
    violation: float

    @property
    def is_feasible(self) -> bool:
        """Whether the leader's constraints hold."""
        return self.violation <= ALLOWED

    @property
    def rank(self) -> tuple[float, float]:
        """The less, the better."""
        return max(self.violation, ALLOWED), float(self.outputs[0])


class _Unanswered(Exception):
    """The followers have no answer to some choices."""


class _Creeping(Exception):
    """As many steps as there are choices have left the cost as it was."""


class Implicit:
    """``best`` is the best trial so far."""

    def __init__(
        self, stating: Stating, box: Region, followers: Followers, choices: Choices, study: Study
    ) -> None:
        self._stating, self._followers, self._choices = stating, followers, choices
        self._box, self._study, own = box, study, stating.own
        self._rows, self._tape = own.rows, Tape(own.graph, stack([own.cost, own.rows.form]), False)
        self._tape.load(own.data)
        self.best: Trial | None = None
        self._last: Trial | None = None
        self._settled: Trial | None = None

    def search(self, start: Vector, starts: int) -> None:
        """From so many of the best choices, among the start and those of a scan."""
        sizes, tried = self._sizes(start), [self._tried(start)]
        tried += [self._trial(*pair) for pair in self._followers.scanned(self._box, start, sizes)]
        has_converged = False
        for trial in sorted((trial for trial in tried if trial), key=lambda own: own.rank)[:starts]:
            before, is_done = self.best, self._minimise(trial, sizes)
            has_converged = is_done or (has_converged and self.best is before)
        self._settle(sizes, has_converged)

    def amends(self, values: Vector, attempt: Attempt, is_stationary: bool) -> bool:
        """Go on from another search's end, unless that is stationary and no move gains."""
        if not (trial := self._trial(values, attempt)):
            return False
        sizes = self._sizes(values)
        if is_stationary and not self._gains_by_a_move(trial, sizes):
            return False
        self._settle(sizes, self._minimise(self.best or trial, sizes))
        return True

    def _sizes(self, values: Vector) -> Vector:
        widths = self._box.upper - self._box.lower
        sizes = np.where(widths < np.inf, widths, largest(values) or 1.0)
        return np.where(np.abs(values) > DIGITS * sizes, np.abs(values), sizes + (sizes == 0))

    def _settle(self, sizes: Vector, has_converged: bool) -> None:
        for _ in range(ROUNDS):
            if not (best := self.best):
                return
            own = np.maximum(np.abs(best.values), sizes / 10)
            if not self._gains_by_a_move(best, own) and (has_converged or sizes.size == 1):
                self._settled = best
                return
            has_converged = self._minimise(self.best or best, own)

    def verdict(self, end: Status | None) -> Verdict:
        """On the best trial. ``end`` is the limit that the search has met, if any."""
        if end:
            return limit(end, self._study.options)
        if not (self.best and self.best.is_feasible):
            return NOT_FEASIBLE
        if not self._settled:
            return NOT_STATIONARY
        self.best = self._settled
        return Verdict(
            Status.SOLVED,
            "This is a local optimum, if the followers' answer is unique. Their derivatives show "
            "no descent, nor does a small move of a choice to either side.",
        )

    def _minimise(self, first: Trial, sizes: Vector) -> bool:
        """Say whether SLSQP has converged, or creeps along a kink with nothing left to gain."""
        scales = np.abs(self._slopes(first) * sizes).max(1)
        scales = np.where(scales > 0, scales, 1.0)
        scales[0] = max(scales[0], DIGITS**0.5 * abs(first.outputs[0]))
        lower, upper = self._rows.lower, self._rows.upper

        def at(scaled: Vector) -> Trial:
            if (trial := self._tried(self._box.clip(scaled * sizes))) is None:
                raise _Unanswered
            return trial

        def values(scaled: Vector) -> Vector:
            with contextlib.suppress(_Unanswered):
                return at(scaled).outputs / scales
            return first.outputs / scales + np.eye(scales.size)[0] / DIGITS**0.5

        def slopes(scaled: Vector) -> Vector:
            return self._slopes(at(scaled)) * sizes / scales[:, None]

        def constraint(
            kind: str, is_own: np.ndarray, sign: float, levels: Vector
        ) -> list[dict[str, Any]]:
            rows = 1 + np.flatnonzero(is_own)
            room = {
                "type": kind,
                "fun": lambda scaled: (
                    sign * (values(scaled)[rows] - levels[rows - 1] / scales[rows])
                ),
                "jac": lambda scaled: sign * slopes(scaled)[rows],
            }
            return [room] * bool(rows.size)

        costs: list[float] = []

        def watch(scaled: Vector) -> None:
            trial = self._last
            costs.append(trial.rank[1] if trial and trial.is_feasible else np.nan)
            recent = np.array(costs[-1 - first.values.size :])
            if len(costs) > recent.size and np.ptp(recent) <= DIGITS * abs(recent[-1]):
                raise _Creeping

        constraints = constraint("eq", lower == upper, 1.0, lower)
        constraints += constraint("ineq", (lower > -np.inf) & (lower < upper), 1.0, lower)
        constraints += constraint("ineq", (upper < np.inf) & (lower < upper), -1.0, upper)
        try:
            found = minimize(
                lambda scaled: values(scaled)[0],
                first.values / sizes,
                jac=lambda scaled: slopes(scaled)[0],
                method="SLSQP",
                bounds=Bounds(self._box.lower / sizes, self._box.upper / sizes),
                constraints=constraints,
                callback=watch,
                options={"ftol": DIGITS**1.75, "maxiter": min(self._study.options.max_iter, 200)},
            )
        except (_Unanswered, _Creeping) as end:
            return isinstance(end, _Creeping)
        return bool(found.success)

    def _gains_by_a_move(self, trial: Trial, sizes: Vector) -> bool:
        slopes = np.abs(self._slopes(trial)[0] * sizes)
        least = DIGITS * (abs(trial.outputs[0]) + largest(slopes) / 100)
        for share in MOVES:
            for entry in np.argsort(-slopes)[:MOST_MOVED]:
                move = share * sizes * (np.arange(sizes.size) == entry)
                for other in (
                    self._tried(self._box.clip(trial.values + way)) for way in (move, -move)
                ):
                    if other and other.rank < (trial.rank[0], trial.rank[1] - least):
                        return True
        return False

    def _tried(self, values: Vector) -> Trial | None:
        if not (self._last and np.array_equal(values, self._last.values)):
            attempt = self._followers.answer(values)
            self._last = self._trial(values, attempt) if attempt else None
        return self._last

    def _trial(self, values: Vector, attempt: Attempt) -> Trial | None:
        point = self._stating.point(attempt.outcome, values)
        if point.size != self._stating.chosen.stop:  # it was solved in another form
            return None
        outputs = self._tape.value(point)
        if not np.isfinite(outputs).all():
            return None
        rows, terms = outputs[1:], abs(self._tape.jacobian(point)) @ np.abs(point) + np.abs(outputs)
        excess = np.maximum(self._rows.lower - rows, rows - self._rows.upper)
        trial = Trial(values, attempt, point, outputs, largest((excess / terms[1:])[excess > 0]))
        if not self.best or trial.rank < self.best.rank:
            self.best = trial
        return trial

    def _slopes(self, trial: Trial) -> Vector:
        """Those of the outputs by the choices, through the followers' answer too."""
        choices, compiled = self._choices, trial.attempt.compiled
        choices.write(trial.values)
        compiled.load()
        derivatives, partials = (
            Derivatives(trial.attempt),
            to_dense(self._tape.jacobian(trial.point)),
        )
        slopes = partials[:, self._stating.chosen].copy()
        read = [item for item in choices.parameters if derivatives.reads(item)]
        for own, weights in zip(slopes, partials, strict=True):
            indirect = np.zeros(own.size)
            gradients = derivatives.pulled(self._stating.answer_part(weights), read)
            for parameter, gradient in zip(read, gradients, strict=True):
                choices.flat[parameter].write(gradient, indirect)
            own += indirect
        return np.nan_to_num(slopes)
