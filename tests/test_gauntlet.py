"""A quick share of the gauntlet. ``make bench ARGS=gauntlet`` runs all of it."""

import numpy as np
import pytest

import gauntlet
from gauntlet import front_ends
from gauntlet.trials import draw


@pytest.mark.parametrize("first", range(0, 180, 90))
def test_no_verdict_is_false_and_the_estimates_hold(first):
    quick = [seed for seed in range(first, first + 90) if draw(seed)[2]["backend"] == "auto"]
    trials = [gauntlet.trial(seed) for seed in quick]
    assert not [found for found in trials if found.false]
    assert np.mean([found.status == "solved" for found in trials if found.resolvable]) >= 0.9
    assert np.mean([found.ratio <= 10 for found in trials if found.ratio >= 0]) >= 0.95


@pytest.mark.parametrize("seed", range(18))
def test_it_catches_a_solver_that_lies(seed, monkeypatch):
    def lie(case, **_):
        return "solved", case.x + 0.1 * case.scale * np.cos(np.arange(case.x.size)), 0 * case.x

    monkeypatch.setattr(front_ends, "solve", lie)
    found = gauntlet.trial(seed)
    assert found.false or not found.resolvable and found.ratio > 10


@pytest.mark.parametrize("seed", [12928, 13853, 14327, 14620, 60371, 62080, 62530])
def test_a_far_origin_hides_no_constant_of_a_row_or_a_cone(seed):
    assert not gauntlet.trial(seed).false


def test_huge_multipliers_of_repeated_rows_hide_no_force():
    assert not gauntlet.trial(11660).false


@pytest.mark.parametrize("seed", [3586, 12604, 13738, 22234, 26788])
def test_a_small_ball_far_from_the_origin_gets_no_rough_answer(seed):
    assert not gauntlet.trial(seed).false


def test_a_very_slack_row_does_not_set_the_scale_of_the_start():
    assert gauntlet.trial(940).status == "solved"


@pytest.mark.parametrize("seed", [110128, 236722])
def test_a_warm_start_in_a_far_cone_is_refined_in_units_that_suit_the_cone(seed):
    found = gauntlet.trial(seed)
    assert found.status == "solved" and not found.false and found.ratio <= 10


def test_the_rounding_of_a_far_tangent_is_no_contradiction():
    assert not gauntlet.trial(150818).false
