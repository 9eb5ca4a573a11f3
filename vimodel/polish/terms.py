"""The sizes that a point is judged by: the terms of each entry of F̃, and each unknown's own."""

from functools import cached_property

import numpy as np

from vimodel_backends.linalg.graphs import links
from vimodel_backends.linalg.matrices import (
    EPS,
    Mask,
    Matrix,
    Vector,
    diagonal,
    is_matrix_free,
    probe,
    row_maxima,
    times,
)

from ..reduction.evaluation import Evaluator
from ..reduction.iterate import Iterate
from ..reduction.scaling.equilibration import answer_scaling

# An entry of the residual may be the first share of its terms, an error the second of its size.
DIGITS, FEWEST_DIGITS = 1e-8, 1e-3
# So many roundings of an entry's terms cannot be told from zero.
ROUNDINGS = 100.0
# A sum below this share of its terms is zero, as far as data can tell.
CANCELLED = 1e-13
# Projections on cones, and the gradients of curved constraints, are known to this share.
ROUGHLY_CANCELLED = 1e-10
# Neighbours are of a kind if their sizes differ by less than this factor.
GRADUAL = 1e4


class Terms:
    """``entries`` is |F̃′||z| + |F̃|, and ``noise`` is their rounding or what F shows of its own."""

    def __init__(
        self, evaluator: Evaluator, pair: Iterate, jacobian: Matrix, taken_at: Vector | None = None
    ) -> None:
        """The Jacobian was ``taken_at`` another point, or else at this one."""
        self._taken_at = pair.point if taken_at is None else taken_at
        self.lifted, self.pair, self.evaluator = evaluator.lifted, pair, evaluator
        self.jacobian, self.rounding = jacobian, self.lifted.model.operator.rounding
        self.share = max(DIGITS, ROUNDINGS * self.rounding)
        self.entries = self.lifted.region.shared(np.abs(pair.value) + self.of(pair.point))
        self.noise, self.is_noisy = self.rounding / 2 * self.entries, False

    def of(self, point: Vector) -> Vector:
        """|F̃′||z| for any z. Without a matrix, mixed signs keep the terms from cancelling."""
        sizes = self.lifted.region.shared(np.abs(point))
        if not is_matrix_free(self.jacobian):
            return times(self.lifted.magnitudes(self.jacobian), sizes)
        return np.abs([self.jacobian @ (sizes * probe(sizes.size, k)) for k in range(2)]).sum(0)

    def change(self, move: Vector) -> Vector:
        """What a move does to F̃ itself. It need not be finite."""
        return self.evaluator.raw_value(self.pair.point + move) - self.pair.value

    def are_like(self, other: "Terms") -> bool:
        """Whether both have about the same noise."""
        return bool((np.abs(self.noise - other.noise) <= self.noise / 2).all())

    def is_stale(self) -> bool:
        """Whether the slopes have changed in their first digits since the Jacobian was taken."""
        if self.lifted.affine or not (move := self._taken_at - self.pair.point).any():
            return False
        miss = np.abs(self.change(move) - times(self.jacobian, move))
        allowed = FEWEST_DIGITS**2 * self.entries + ROUNDINGS * (self.noise + EPS * self.of(move))
        return not (miss <= allowed).all()

    def add_noise(self, noise: Vector) -> bool:
        """Take in a sample of F's noise, and say whether that is more than was known."""
        is_more = bool((noise > 2 * self.noise).any())
        self.noise, self.is_noisy = np.maximum(self.noise, noise), self.is_noisy or is_more
        return is_more

    @cached_property
    def curved(self) -> Mask:
        """The rows of F that are not affine."""
        curved = np.zeros_like(self.lifted.in_x)
        curved[: self.lifted.primal] = self.lifted.model.operator.curved
        return curved

    @cached_property
    def saturated(self) -> Mask:
        """The curved rows whose terms are far below the force that they have at the origin."""
        return self.curved & (self.curved.any() and GRADUAL * self.entries < self.constants)

    def add_rounding_of_sums(self, rows: Mask) -> bool:
        """Take in the rounding of what some rows sum, if known: 1 − tanh(x) has that of 1."""
        sums = self.lifted.summed(self.pair.point) if rows.any() else 0 * self.noise
        return self.add_noise(np.where(rows, self.rounding / 2 * sums, 0.0))

    def shrink(self, share: Vector) -> None:
        """Keep this share of the terms, which is what F itself shows of them."""
        self.entries, self.noise = self.entries * share, self.noise * share

    @cached_property
    def origin(self) -> Vector:
        """The point of the region nearest to zero."""
        return self.lifted.region.project(np.zeros(self.lifted.size))

    @cached_property
    def _at_origin(self) -> Vector:
        return self.evaluator.raw_value(self.origin)

    @property
    def has_pole(self) -> Mask:
        """The rows that are not finite at the origin."""
        return ~np.isfinite(self._at_origin)

    @cached_property
    def constants(self) -> Vector:
        """|F̃| at the origin or, if it has a pole there, along the secant from halfway."""
        if not self.has_pole.any():
            return np.abs(self._at_origin)
        halfway = self.evaluator.raw_value((self.pair.point + self.origin) / 2)
        secant = np.nan_to_num(2 * halfway - self.pair.value, posinf=0.0, neginf=0.0)
        # Demand that is homogeneous in the prices has none, and leaves only rounding here.
        secant[np.abs(secant) <= ROUNDINGS * self.rounding * self.entries] = 0.0
        return np.abs(np.where(self.has_pole, secant, self._at_origin))

    @cached_property
    def own_sizes(self) -> Vector:
        """Each unknown's size or, if that is more, the least at which it would rival a row."""
        own = self.lifted.region.shared(np.abs(self.pair.point))
        return np.maximum(own, self.rivals(self.entries))

    @cached_property
    def sizes(self) -> Vector:
        """A noisy F, like exp(x) − 1, may show no terms at zero, and then the start stands in.

        It does not in a row that has a pole at zero, where the least change of an unknown counts.
        """
        if not self.is_noisy:
            return self.own_sizes
        least = self.share * np.maximum(np.abs(self.lifted.start()), 1.0)
        return np.maximum(self.own_sizes, least * ~self.has_pole)

    def rivals(self, entries: Vector) -> Vector:
        """The least size at which each unknown would match a row that has these terms."""
        if is_matrix_free(self.jacobian):
            sizes = np.abs(self.pair.point)  # one slope has to stand for all
            return entries * (sizes @ sizes / (entries @ sizes or np.inf))
        inverse = np.divide(1.0, entries, out=0 * entries, where=entries > 0)
        pull = row_maxima(self.lifted.magnitudes(self.jacobian, True), inverse)
        return np.divide(1.0, pull, out=0 * entries, where=pull > 0)

    def unseen(self) -> Vector:
        """The terms that a linear constraint of zeros would have if its unknowns were not zero.

        Data has rows such as x + y = 1e-16, whose constant is the rounding of a size that the row
        does not show (Arioli, Demmel and Duff, 1989). An unknown counts at the least size at which
        it would match the terms of a tight constraint, or double its own operator.
        """
        lifted, terms, pair = self.lifted, self.entries, self.pair
        rows = slice(lifted.primal, lifted.primal + lifted.layout.lifted.size)
        matrix, inverses = lifted.layout.coefficient_sizes
        tight, unseen = np.abs(pair.value) <= DIGITS * terms, np.zeros(lifted.size)
        sizes = row_maxima(inverses, (terms * tight)[rows])
        if not is_matrix_free(self.jacobian):
            sizes = np.fmin(sizes, (terms / np.abs(diagonal(self.jacobian)))[: lifted.primal])
        unseen[rows] = row_maxima(matrix, sizes)
        one_sided = (self.of(pair.point) == 0) | (self.constants == 0)
        return unseen * (one_sided & (GRADUAL * np.abs(pair.force) >= terms))

    def of_their_kind(self, vanishing: Mask, slack: Mask, rough: bool) -> tuple[Vector, Vector]:
        """Sizes and terms that entries may take from their neighbours, in place of their own.

        Rows of a kind, linked by steps of less than ``GRADUAL``, share that fraction of their
        largest terms. One that is ``vanishing`` and has no constant joins any neighbour. One that
        has a constant is judged by it, unless solves are ``rough``. A ``slack`` constraint links
        nothing. The units that compare them come from the model and the point alone.
        """
        scaling, count = answer_scaling(self.evaluator, self.pair, self.constants), vanishing.size
        units, weights = scaling.units, scaling.weights
        sizes = np.abs(self.pair.point) / units
        levels = self.lifted.region.shared(self.of(self.pair.point)) * weights
        negligible = EPS * np.median(levels[levels > 0]) if levels.any() else 0.0
        anchored = self.lifted.region.shared(self.constants) * weights > negligible
        linked, sizeless = ~(slack & (self.entries * weights > negligible)), vanishing & ~anchored
        groups = np.where(sizeless | (GRADUAL * levels >= levels.max()), 0, 1 + np.arange(count))
        if not is_matrix_free(self.jacobian):
            first, second = links(self.jacobian, linked)
            low = np.where(levels[first] < levels[second], first, second)
            near = np.maximum(levels[first], levels[second]) <= GRADUAL * levels[low]
            tied = near | sizeless[low]
            groups = self.lifted.region.parts(first[tied], second[tied])
        highest = np.zeros((2, groups.max() + 1))
        np.maximum.at(highest[0], groups, sizes)
        np.maximum.at(highest[1], groups, levels)
        # With a gap, zeros have the error of their neighbours, and not its square.
        fraction = np.where(anchored, rough / GRADUAL, 1.0 if self.pair.gap else 1 / GRADUAL)
        own = np.minimum(highest[0, groups], self.entries * weights)
        return np.maximum(own, fraction * highest[0, groups]) * units, (
            fraction * highest[1, groups] / weights
        )
