"""What a run won and lost against earlier scores."""

from dataclasses import dataclass

from .case import Score, Verdict

# A count has changed much if by both this factor and this many solves. Rounding alone does less.
FACTOR, MARGIN = 1.5, 10


@dataclass(frozen=True)
class Comparison:
    """Only the cases in ``after`` are compared. One with no earlier score is new, and not won."""

    before: dict[str, Score]
    after: dict[str, Score]

    @property
    def new(self) -> list[str]:
        return sorted(self.after.keys() - self.before.keys())

    @property
    def won(self) -> list[str]:
        return self._among_known(
            _with(self.after, Verdict.RIGHT) - _with(self.before, Verdict.RIGHT)
        )

    @property
    def lost(self) -> list[str]:
        return self._among_known(
            _with(self.before, Verdict.RIGHT) - _with(self.after, Verdict.RIGHT)
        )

    @property
    def turned_false(self) -> list[str]:
        return sorted(_with(self.after, Verdict.FALSE) - _with(self.before, Verdict.FALSE))

    @property
    def still_false(self) -> list[str]:
        return sorted(_with(self.after, Verdict.FALSE) & _with(self.before, Verdict.FALSE))

    @property
    def fewer_solves(self) -> list[str]:
        return [name for name in self._kept if _is_far_above(self.before[name], self.after[name])]

    @property
    def more_solves(self) -> list[str]:
        return [name for name in self._kept if _is_far_above(self.after[name], self.before[name])]

    @property
    def passes(self) -> bool:
        return not (self.lost or self.turned_false or self.still_false)

    @property
    def _kept(self) -> list[str]:
        return sorted(_with(self.before, Verdict.RIGHT) & _with(self.after, Verdict.RIGHT))

    def _among_known(self, names: set[str]) -> list[str]:
        return sorted(names & self.before.keys() & self.after.keys())


def _with(scores: dict[str, Score], verdict: Verdict) -> set[str]:
    return {name for name, score in scores.items() if score.verdict is verdict}


def _is_far_above(high: Score, low: Score) -> bool:
    return high.solves >= max(FACTOR * low.solves, low.solves + MARGIN)
