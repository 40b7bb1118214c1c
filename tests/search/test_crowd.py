"""The sum rate of many users, against closed forms and against the search of the whole link."""

import numpy as np
import pytest

import jtod
from jtod.search import crowd, starts, tuning
from jtod.search.shortlist import Shortlist

pytestmark = pytest.mark.filterwarnings("ignore::jtod.DesignWarning")


def downlink(users, leds=3, **keys):
    gains = np.random.default_rng(users).uniform(0, 1, (users, leds)) ** 2
    usual = {"gains": gains, "link": "downlink", "access": "noma", "maximize": "sum_rate"}
    signal = {"offset": 1, "pam_order": 2, "snr_gap": 4, "thermal_variance": 1e-3}
    return jtod.Scenario(**usual | signal | keys)


def rate_of_last_user_alone(s, lit=slice(None)):
    """The last user decodes every stream, so no sum rate exceeds this."""
    gains = s.gains[np.linalg.norm(s.gains, axis=1).argmax()]
    noise = s.thermal_variance * (1 + s.shot_factor * gains.sum())
    return np.log2(1 + gains[lit].sum() ** 2 / noise / s.snr_gap) / 2


def on_whole_link(scenario, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tuning, "CROWD", np.inf)
        return jtod.solve(scenario)


@pytest.mark.parametrize("access", ["noma", "rate-splitting"])
@pytest.mark.parametrize(
    "keys",
    [
        {"weights": np.arange(1, 9), "shot_factor": 2, "cancellation_residual": 0.1},
        {"detectors_per_user": [1, 2, 2, 1, 2], "streams_per_user": [1, 2, 1, 1, 2]},
        {"samples": np.random.default_rng(1).uniform(0, 1, (4, 8, 3)), "noise_streams": 1},
    ],
)
def test_a_shortlist_scores_a_precoder_as_the_whole_link_does(access, keys):
    s = downlink(8, access=access, **keys)
    shortlist = Shortlist(s, [3, 1])
    P = np.zeros((3, s.stream_count))
    P[:, shortlist.columns] = np.random.default_rng(0).uniform(0, 0.2, (3, len(shortlist.columns)))
    if access == "rate-splitting" and "weights" in keys:  # the common rate needs the heaviest user
        shortlist = Shortlist(s, [3, 1, 7])
    expected = jtod.Design(s, P, np.ones(3)).objective
    assert shortlist.value(P, np.ones(3)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("shot_factor", [0, 3])
def test_noma_for_forty_users_reaches_its_upper_bound(shot_factor):
    s = downlink(40, shot_factor=shot_factor)
    design = jtod.solve(s)
    assert design.scenario is s
    assert (design.status, design.method) == ("converged", "fast-path")
    assert design.rate == pytest.approx(rate_of_last_user_alone(s), rel=1e-5)
    assert np.abs(design.precoder).sum(1).max() <= 1 + 1e-9
    assert (np.diff(design.history) >= 0).all()
    assert design.history[-1] == pytest.approx(design.objective)


@pytest.mark.parametrize("users", [5, 40])
def test_noma_that_is_out_of_time_serves_the_best_user_alone(users):
    s = downlink(users)
    design = jtod.solve(s, time_limit=1e-9)
    assert design.status == "time_limit"
    assert design.rate == pytest.approx(rate_of_last_user_alone(s))


def test_the_user_who_is_served_alone_keeps_to_a_mask_and_to_other_constraints():
    mask = np.ones((3, 14), bool)
    mask[0] = False
    s = downlink(14, constraints={"stream_mask": mask})
    design = jtod.solve(s, time_limit=1e-9)
    assert design.rate == pytest.approx(rate_of_last_user_alone(s, slice(1, None)))
    half = {"half": lambda x: x.swing <= 0.5}
    design = jtod.solve(downlink(14), constraints=half, time_limit=1e-9)
    assert np.abs(design.precoder).sum(1).max() <= 0.5 + 1e-9


@pytest.mark.parametrize("access", ["noma", "rate-splitting"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"weights": np.linspace(1, 3, 13), "cancellation_residual": 0.01},
        {"offset": None, "total_power": 3, "constraints": {"offset_bounds": {"upper": 1.3}}},
    ],
)
def test_shortlists_give_the_value_and_the_prices_of_the_whole_link(access, keys, monkeypatch):
    s = downlink(13, access=access, **keys)
    design, expected = jtod.solve(s), on_whole_link(s, monkeypatch)
    assert design.objective == pytest.approx(expected.objective, rel=1e-4)
    assert design.prices.keys() == expected.prices.keys()
    for name, prices in expected.prices.items():
        assert design.prices[name] == pytest.approx(prices, abs=0.01)
        assert design.slacks[name] == pytest.approx(expected.slacks[name], abs=0.01)


def test_a_rate_floor_is_met_although_a_shortlist_would_leave_users_out(monkeypatch):
    monkeypatch.setattr(tuning, "CROWD", 3)
    design = jtod.solve(downlink(6, constraints={"min_rate": 0.01}))
    assert design.user_rate.min() >= 0.01 * (1 - 1e-6)


def test_a_useful_common_stream_is_found(monkeypatch):
    # The users hear both LEDs almost alike, so nulling costs much.
    gains = np.tile([[1, 0.7], [0.7, 1]], (7, 1)) * np.linspace(1, 0.9, 14)[:, None]
    s = downlink(14, gains=gains, access="rate-splitting", snr_gap=1, thermal_variance=1e-4)
    design = jtod.solve(s)
    assert design.objective > 1.01 * jtod.solve(s.replace(access="linear")).objective
    assert design.objective >= on_whole_link(s, monkeypatch).objective * (1 - 1e-9)


def test_an_interruption_between_two_shortlists_keeps_the_design(monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(crowd, "_served_users", interrupt)
    s = downlink(14)
    design = jtod.solve(s)
    assert design.status == "interrupted"
    assert design.rate == pytest.approx(rate_of_last_user_alone(s), rel=1e-5)


def test_the_first_noma_start_gives_each_of_forty_users_a_signal():
    s = downlink(40, gains=np.ones((40, 3)))
    P = next(starts.structured(s))
    assert jtod.Design(s, P / np.abs(P).sum(1).max(), np.ones(3)).sinr.min() > 1e-3
