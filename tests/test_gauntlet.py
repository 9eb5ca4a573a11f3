"""A quick share of the gauntlet. ``make bench ARGS=gauntlet`` runs all of it."""

import numpy as np
import pytest

import gauntlet
from gauntlet import front_ends
from gauntlet.case import MANY, ONE
from gauntlet.trials import MAX_ITER_WITHOUT_ANSWER, draw
from vimodel.verdict import checks

# These have no answer, and take long to stall. Seed 14 is of their family, and runs to its end.
SHORTER_LIMITS = {32: MAX_ITER_WITHOUT_ANSWER, 68: MAX_ITER_WITHOUT_ANSWER}


@pytest.mark.parametrize("first", range(0, 180, 90))
def test_no_verdict_is_false_and_the_estimates_hold(first):
    quick = [seed for seed in range(first, first + 90) if draw(seed)[2]["backend"] == "auto"]
    trials = [gauntlet.trial(seed, SHORTER_LIMITS.get(seed)) for seed in quick]
    assert not [found for found in trials if found.false]
    assert np.mean([found.status == "solved" for found in trials if found.resolvable]) >= 0.9
    assert np.mean([found.ratio <= 10 for found in trials if found.ratio >= 0]) >= 0.95


@pytest.mark.parametrize("mode", ["unaided", "wrong points"])
def test_no_verdict_is_false_whatever_the_search_does(mode):
    quick = [seed for seed in range(200, 236) if draw(seed)[2]["backend"] == "auto"]
    trials = [gauntlet.trial(seed, 30, mode) for seed in quick]
    assert not [found for found in trials if found.false]
    assert np.mean([found.status == "solved" for found in trials if found.resolvable]) >= 0.7


def test_the_wrong_points_would_pass_a_verdict_without_checks(monkeypatch):
    monkeypatch.setattr(checks, "CHECKS", ())
    assert any(gauntlet.trial(seed, 30, "wrong points").false for seed in range(18))


@pytest.mark.parametrize("seed", [400116, 400117, 400981])
def test_a_point_far_along_a_null_direction_is_refused_without_the_step_back(seed):
    found = gauntlet.trial(seed, 30, "unaided")
    assert "no least-norm steps" in found.how and found.status == "iteration_limit"


@pytest.mark.parametrize("seed", range(18))
def test_it_catches_a_solver_that_lies(seed, monkeypatch):
    def lie(case, **_):
        return "solved", case.x + 0.1 * case.scale * np.cos(np.arange(case.x.size)), 0 * case.x

    monkeypatch.setattr(front_ends, "solve", lie)
    found = gauntlet.trial(seed)
    assert found.false or not found.resolvable and found.ratio > 10


def is_right(seed):
    """Whether it is solved if it has an answer, and if not, ends with no false claim."""
    found = gauntlet.trial(seed, 200 if draw(seed)[0].truth in (ONE, MANY) else 60)
    return not found.false and (found.status == "solved") == (found.truth in (ONE, MANY))


@pytest.mark.parametrize("seed", [12928, 13853, 14327, 14620, 60371, 62080, 62530])
def test_a_far_origin_hides_no_constant_of_a_row_or_a_cone(seed):
    assert is_right(seed)


def test_huge_multipliers_of_repeated_rows_hide_no_force():
    assert gauntlet.trial(11660).status == "stalled"


@pytest.mark.parametrize("seed", [3586, 12604, 13738, 22234, 26788])
def test_a_small_ball_far_from_the_origin_gets_no_rough_answer(seed):
    assert is_right(seed)


def test_a_huge_block_lends_no_row_enough_to_hide_its_own_constant():
    assert gauntlet.trial(410270, 30, "unaided").status == "iteration_limit"


def test_a_very_slack_row_does_not_set_the_scale_of_the_start():
    assert gauntlet.trial(940).status == "solved"


@pytest.mark.parametrize("seed", [110128, 236722])
def test_a_warm_start_in_a_far_cone_is_refined_in_units_that_suit_the_cone(seed):
    found = gauntlet.trial(seed)
    assert found.status == "solved" and not found.false and found.ratio <= 10


def test_the_rounding_of_a_far_tangent_is_no_contradiction():
    assert not gauntlet.trial(150818).false
