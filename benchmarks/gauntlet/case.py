"""A problem as plain data, and its answer in extended precision. Nothing here uses vimodel."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

ONE, MANY, NO_SOLUTION, INFEASIBLE = "one answer", "many answers", "no_solution", "infeasible"


@dataclass
class Case:
    """F(x) = M x + q + cubic · (x − bend)³, over bounds, rows and perhaps a ball.

    The rows are ``A x ≤ b``, or equations where ``equal``. The ball is
    ``‖reach · (x − centre)‖ ≤ 1``, and is absent if ``reach`` is zero.

    ``x`` is a planted answer. It lies on the bounds that it equals, on the rows that are
    ``tight`` and, if ``pressure`` is positive, on the ball. Among many answers, ``shared @ x`` is
    the same. ``scale`` is the size of the features of each entry. Where there is no answer,
    ``margin`` is the contradiction, as a share of the terms that it stands among. If it is
    ``degenerate``, some of the forces that hold it are zero, and rounding may change its face.
    """

    truth: str
    M: np.ndarray
    q: np.ndarray
    x: np.ndarray
    scale: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    equal: np.ndarray
    tight: np.ndarray
    cubic: np.ndarray
    bend: np.ndarray
    reach: np.ndarray
    centre: np.ndarray
    shared: np.ndarray
    start: np.ndarray
    pressure: float = 0.0
    margin: float = 1.0
    degenerate: bool = False

    @staticmethod
    def of(truth: str, M: np.ndarray, q: np.ndarray, x: np.ndarray, **given: object) -> "Case":
        """A case with no bounds, rows, curve or ball but those given."""
        n, zeros = x.size, np.zeros(x.size)
        rows = len(given.get("b", ()))
        plain = {"lower": zeros - np.inf, "upper": zeros + np.inf, "A": np.zeros((0, n))}
        plain |= {"b": np.zeros(0), "equal": np.zeros(rows, bool), "tight": np.zeros(rows, bool)}
        plain |= {"scale": zeros + (np.abs(x).max() or 1.0), "shared": np.zeros((0, n))}
        plain |= dict.fromkeys(("cubic", "bend", "reach", "centre", "start"), zeros)
        return Case(truth, M, q, x, **plain | given)

    def operator(self, x: np.ndarray) -> np.ndarray:
        return self.M @ x + self.q + self.cubic * (x - self.bend) ** 3

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.M + np.diag(3 * self.cubic * (x - self.bend) ** 2)

    def exact(self) -> tuple[np.ndarray, np.ndarray]:
        """The one answer of the data as it is stored, and the error that rounding could cause.

        Newton's method runs on the planted face, with residuals in long doubles.
        """
        free, A = (self.lower < self.x) & (self.x < self.upper), self.A[self.tight]
        x, b, count = self.x.astype(np.longdouble), self.b[self.tight], free.sum()
        prices = np.append(np.zeros(len(A)), [self.pressure] * bool(self.pressure)).astype(x.dtype)
        for _ in range(8):
            offset = self.reach * (x - self.centre)
            rows = np.vstack([A, *[self.reach * offset] * bool(self.pressure)])
            slack = np.append(b - A @ x, [(1 - offset @ offset) / 2] * bool(self.pressure))
            bent = self.jacobian(x) + np.diag(self.reach**2 * (prices[-1] if self.pressure else 0))
            whole = np.block([[bent, rows.T], [-rows, np.zeros((len(rows),) * 2)]]).astype(float)
            kept = np.append(free, np.ones(len(rows), bool))
            if not kept.any():
                return x, np.zeros(x.size)
            inverse = _inverse(whole[kept][:, kept])
            step = inverse @ np.append(self.operator(x) + prices @ rows, slack)[kept]
            x[free], prices = x[free] - step[:count], prices - step[count:]
        terms = np.abs(whole) @ np.abs(np.append(x, prices))
        terms[: x.size] += np.abs(self.q)
        error = np.abs(x).astype(float)
        error[free] += (np.abs(inverse) @ terms[kept].astype(float))[:count]
        return x, np.finfo(float).eps * error

    def miss(self, x: np.ndarray) -> float:
        """How far a point is from the set of many answers, relative to the features."""
        outside = np.maximum(self.lower - x, x - self.upper) / self.scale
        excess = self.A @ x - self.b
        rows = np.where(self.equal, np.abs(excess), excess)
        # A row may be off by its rounding.
        rows = (rows - 1e-14 * np.abs(self.A) @ np.abs(x)) / (np.abs(self.A) @ self.scale)
        moved = np.abs(self.shared @ (x - self.x)) - 1e-14 * np.abs(self.shared) @ np.abs(x)
        return max(*outside, *rows, *moved / (np.abs(self.shared) @ self.scale))


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse, by way of even rows and columns."""
    rows, columns = np.ones(len(matrix)), np.ones(len(matrix))
    for _ in range(30):
        even = np.abs(matrix) * rows[:, None] * columns
        rows, columns = rows / np.sqrt(even.max(axis=1)), columns / np.sqrt(even.max(axis=0))
    factors = scipy.linalg.lu_factor(matrix * rows[:, None] * columns)
    return columns[:, None] * scipy.linalg.lu_solve(factors, np.diag(rows))
