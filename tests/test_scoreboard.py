"""The quick part of the scoreboard, and its judging. ``make score`` runs all of it."""

import warnings

import numpy as np
import pytest

from scoreboard import corpus, records, report, textbook
from scoreboard.case import Case, Score, Verdict
from scoreboard.comparison import Comparison
from scoreboard.model import Model, Run
from scripts import ROOT, run

RIGHT = Score("solved", Verdict.RIGHT, 10, 12)
SLOW = Score("solved", Verdict.RIGHT, 90, 95)
FAILED = Score("stalled", Verdict.FAILED, 50, 50)
FALSE = Score("solved", Verdict.FALSE, 5, 5)


def test_the_quick_part_loses_nothing_and_has_nothing_false(tmp_path):
    run(tmp_path, ROOT / "benchmarks" / "score.py", "--quick", "--jobs", "1", "--to", "run.csv")
    comparison = Comparison(records.read(records.COMMITTED), records.read(tmp_path / "run.csv"))
    assert comparison.after.keys() == {case.name for case in corpus.select(quick=True)}
    assert comparison.passes


def test_every_case_has_its_own_name_and_a_recorded_score():
    names = [case.name for case in corpus.cases()]
    assert len(set(names)) == len(names)
    assert set(names) <= records.read(records.COMMITTED).keys()


def test_a_comparison_reports_a_win_a_loss_and_a_false_answer(capsys):
    before = {"a/win": FAILED, "a/loss": RIGHT, "b/lie": FAILED, "b/slow": RIGHT, "b/idle": RIGHT}
    after = {"a/win": RIGHT, "a/loss": FAILED, "b/lie": FALSE, "b/slow": SLOW, "b/new": RIGHT}
    comparison = Comparison(before, after)
    assert comparison.won == ["a/win"]
    assert comparison.lost == ["a/loss"]
    assert comparison.turned_false == ["b/lie"]
    assert comparison.more_solves == ["b/slow"]
    assert comparison.new == ["b/new"]

    report.print_groups(comparison)
    report.print_changes(comparison)
    printed = capsys.readouterr().out
    assert "| b | 3 | 1 -> 2 | 0 -> 1 | 60 -> 105 |" in printed
    assert all(f"{title}: 1" in printed for title in ("Won", "Lost", "Turned false"))


@pytest.mark.parametrize(
    ("before", "after", "passes"),
    [(RIGHT, SLOW, True), (FAILED, FAILED, True), (RIGHT, FAILED, False), (FALSE, FALSE, False)],
)
def test_only_a_loss_or_a_false_answer_fails(before, after, passes):
    assert Comparison({"case": before}, {"case": after}).passes == passes


@pytest.mark.parametrize(
    ("status", "known", "verdict"),
    [
        ("solved", {}, Verdict.FALSE),
        ("infeasible", {}, Verdict.FALSE),
        ("infeasible", {"endings": ("no_solution",)}, Verdict.FALSE),
        ("no_solution", {"endings": ("no_solution",)}, Verdict.RIGHT),
        ("not_monotone", {"monotone": True}, Verdict.FALSE),
        ("not_monotone", {}, Verdict.FAILED),
        ("iteration_limit", {}, Verdict.FAILED),
    ],
)
def test_the_verdict_on_a_run_that_ends_at_a_wrong_point(status, known, verdict):
    model = Model(solve=None, is_answer=lambda point: False, **known)
    assert model.verdict(Run(status, np.zeros(1), 1, 1)) is verdict


def test_an_exception_is_a_status():
    assert Case("case", lambda: 1 / 0).score() == Score("error:ZeroDivisionError", Verdict.FAILED)


def test_scores_are_written_sorted_and_read_back(tmp_path):
    scores = {"b": FALSE, "a": RIGHT}
    records.write(tmp_path / "scores.csv", scores)
    assert list(records.read(tmp_path / "scores.csv").items()) == sorted(scores.items())


@pytest.mark.parametrize("family", textbook.FAMILIES, ids=lambda family: family.__name__)
def test_a_textbook_check_rejects_a_point_that_is_slightly_off(family):
    with warnings.catch_warnings(action="ignore"):
        model = textbook.build(family, seed=0)
        point = model.solve(40).point
        noise = np.random.default_rng(0).normal(size=point.shape)
        assert not model.is_answer(point * (1 + 1e-3 * noise))
        assert not model.is_answer(point * 1.001)
        assert not model.is_answer(point * np.nan)
