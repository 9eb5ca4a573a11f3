"""What the checks know of a point: its residuals, their noise, and its estimated error.

Each entry is judged by its own terms (Oettli and Prager, 1964), so no change of units matters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vimodel_backends.linalg.matrices import EPS, Indices, Mask, Vector, largest, times

from ..polish.correction import BLUR, Correction
from ..polish.faces import Face
from ..polish.terms import CANCELLED, DIGITS, FEWEST_DIGITS, ROUNDINGS, Terms
from ..reduction.iterate import Iterate
from ..reduction.lifting import Lifted
from .certificate import Certificate
from .kinks import kink_errors
from .saturation import hidden_error
from .taylor import taylor_tested

# What an entry takes over from others may hide at most this share of its own constant.
VISIBLE = FEWEST_DIGITS**2

# Gives the verdicts on complementary points near one that has a gap.
Neighbours = Callable[[], list[Certificate]]


@dataclass(frozen=True)
class Evidence:
    """A correction that F has been asked to confirm, and the scales that follow from it.

    ``noise`` is the residual that cannot be told from zero, and ``unseen`` the terms of rows of
    zeros that count in it. ``sizes`` are those of the unknowns, and ``row_sizes`` of their rows.
    """

    correction: Correction
    noise: Vector
    unseen: Vector
    sizes: Vector
    row_sizes: Vector
    newton_error: Vector
    neighbours: Neighbours

    @staticmethod
    def of(correction: Correction, neighbours: Neighbours = list) -> "Evidence":
        """The evidence of a correction, which is left as it is."""
        correction = taylor_tested(correction)
        error = correction.error()
        noise, unseen = _noise(correction)
        sizes, row_sizes = _scales(correction, error, noise)
        return Evidence(correction, noise, unseen, sizes, row_sizes, error, neighbours)

    @property
    def pair(self) -> Iterate:
        return self.correction.pair

    @property
    def terms(self) -> Terms:
        return self.correction.terms

    @property
    def face(self) -> Face:
        return self.correction.face

    @property
    def lifted(self) -> Lifted:
        return self.correction.terms.lifted

    @property
    def fails_taylor_test(self) -> bool:
        """Whether F does not change as its Jacobian says, in some entry."""
        return bool(self.correction.flat.any())

    @cached_property
    def residuals(self) -> Vector:
        """|F + ν|."""
        return np.abs(self.pair.force)

    @cached_property
    def rounding(self) -> Vector:
        """The largest correction of each unknown that counts as rounding."""
        borrowed = self.sizes - self.terms.sizes
        return ROUNDINGS * (self.correction.spread + EPS * self.sizes) + DIGITS * borrowed

    @cached_property
    def is_still(self) -> Mask:
        """Which corrections are rounding."""
        return np.abs(self.correction.step) <= self.rounding

    @cached_property
    def is_settled(self) -> bool:
        """Whether Newton's method has converged: all residuals and corrections are noise."""
        terms = self.terms
        is_quiet = self.residuals <= self.noise + terms.share * (self.row_sizes - terms.entries)
        at_multiple_root = self.correction.flat & (self.newton_error <= DIGITS * self.sizes)
        return not self.pair.gap and bool((is_quiet & (self.is_still | at_multiple_root)).all())

    @cached_property
    def error(self) -> Vector:
        """The estimated distance of each entry from an answer."""
        return self.newton_error + hidden_error(self.correction, self.newton_error)

    @cached_property
    def relative_errors(self) -> Vector:
        """Those of x. Unless the point has settled, also the multipliers', which may diverge."""
        errors = np.divide(self.error, self.sizes, out=0 * self.error, where=self.error > 0)
        return errors * self.lifted.in_x if self.is_settled else errors

    @cached_property
    def kink_errors(self) -> Vector:
        """The relative error that replacing the kinks may have brought into each row."""
        return kink_errors(self.terms)

    @cached_property
    def own_force(self) -> Vector:
        """F itself, without the forces of the constraints."""
        in_x = self.lifted.in_x
        return self.terms.evaluator.raw_value(self.pair.point * in_x) * in_x

    @cached_property
    def is_acted_on(self) -> Mask:
        """The unknowns in which F is not zero or has a slope. Only constraints place the others."""
        in_x = self.lifted.in_x
        return in_x & ((self.own_force != 0) | (self.terms.of(in_x.astype(float)) > 0))

    @cached_property
    def is_unbounded(self) -> Mask:
        """The entries that may lack all digits at an answer.

        Where cones have no interior, the multipliers need not be bounded or even exist. Nor need an
        unknown that F does not act on, which is such a multiplier of the dual problem.
        """
        is_rough = self.relative_errors > FEWEST_DIGITS
        if not (self.lifted.region.cones and is_rough.any()):
            return np.zeros_like(is_rough)
        return is_rough & ~self.is_acted_on

    @cached_property
    def diverging(self) -> Indices:
        """The unknowns that F acts on, and that a sound correction takes much further out."""
        point, step = self.pair.point, self.correction.step
        outwards = BLUR * step * np.sign(point) > np.abs(point) + self.rounding
        if self.pair.gap or not (self.face.is_regular and outwards.any()):
            return np.zeros(0, np.intp)
        return np.flatnonzero(outwards & (self.relative_errors > FEWEST_DIGITS) & self.is_acted_on)

    @cached_property
    def keeps_active_set(self) -> bool:
        """Whether the correction crosses no bound and releases none, but for rounding."""
        pair, step, region = self.pair, self.correction.step, self.lifted.region
        overshoot = np.abs(pair.point + step - region.clip(pair.point + step))
        force = pair.value + times(self.face.jacobian, step)
        pull = np.abs(force + region.best_normal(pair.point, force, 0 * force)) * self.face.held
        return bool((overshoot <= self.rounding).all() and (pull <= self.noise).all())

    @cached_property
    def holds_in_any_scaling(self) -> bool:
        """Whether another scaling would show the same.

        That holds on a regular face unless some slope is far steeper than this scaling expects. On
        a singular one, the scaling must equilibrate each row, and each be met to its own rounding.
        """
        face = self.face
        if self.fails_taylor_test:
            return False
        if face.is_regular:
            return face.scaling.following(face.jacobian) is face.scaling
        is_exact = (self.residuals <= ROUNDINGS * self.terms.noise).all()
        return bool(is_exact) and face.scaling.suits(face.jacobian)

    @cached_property
    def is_quiet_in_norm(self) -> bool:
        """Whether the largest scaled residual is below the largest noise."""
        weights = self.face.scaling.weights
        return largest(self.pair.force * weights) <= largest(self.noise * weights)


def _noise(correction: Correction) -> tuple[Vector, Vector]:
    terms, misfit, blur = correction.terms, np.abs(correction.pair.force), correction.blur()
    a_constraint_is_off = (misfit > ROUNDINGS * blur)[~terms.lifted.in_x].any()
    unseen = terms.unseen() if a_constraint_is_off else 0 * blur
    own = ROUNDINGS * terms.noise + CANCELLED * (terms.entries + unseen)
    noise = own + ROUNDINGS * (blur - terms.noise)
    if (misfit > own).any():  # the noise of its neighbours never hides an entry's own constant
        constants = np.where(terms.constants, np.minimum(terms.constants, terms.entries), np.nan)
        noise = np.fmin(noise, own + VISIBLE * constants)
    return noise, unseen


def _scales(correction: Correction, error: Vector, noise: Vector) -> tuple[Vector, Vector]:
    """The size of each unknown, and the terms of its row.

    They are its own, where that is enough. But a tail that fades away has no digits of its own,
    nor have the zeros of a degenerate cone, and those are measured by their neighbours.
    """
    terms, pair = correction.terms, correction.pair
    own, misfit = (terms.sizes, terms.entries), np.abs(pair.force)
    allowed = noise + terms.share * terms.entries * bool(terms.lifted.region.cones)
    if not pair.gap and ((misfit <= allowed) & (error <= DIGITS * terms.sizes)).all():
        return own
    vanishing = FEWEST_DIGITS * np.abs(pair.point) <= error
    vanishing |= FEWEST_DIGITS * terms.entries <= misfit + terms.of(error)
    vanishing |= pair.gap > 0 or correction.face.iterates  # neither takes a zero all the way
    slack = (np.abs(pair.normal) > FEWEST_DIGITS * terms.entries) & ~terms.lifted.in_x
    slack = np.where(terms.lifted.region.in_cones, correction.face.held, slack)
    sizes, entries = terms.of_their_kind(vanishing, slack, correction.face.iterates)
    entries = np.maximum(own[1], entries)
    return np.maximum.reduce([own[0], sizes, terms.rivals(entries) * ~terms.lifted.in_x]), entries
