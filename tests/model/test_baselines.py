"""TDMA, the best decoding order, a residual of cancellation, and zero forcing after combining."""

from itertools import permutations

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

import jtod
from jtod import InputError

SIZE = [5, 5, 3]
NOISE = 1e-13


def in_a_room(seed, users=3, faces=None, **keys):
    detectors = {"positions": jtod.rooms.random_users(SIZE, users, seed=seed), "area": 1e-4}
    room = jtod.Room(
        size=SIZE,
        leds={"positions": jtod.rooms.grid(SIZE, 2, 2), "semi_angle": 60},
        detectors=detectors | ({"faces": faces, "face_tilt": 30} if faces else {}),
    )
    light = {} if "total_power" in keys else {"offset": 5}
    goal = {} if "minimize" in keys else {"maximize": "min_rate"}
    defaults = {"link": "downlink", "pam_order": 2, "thermal_variance": NOISE}
    return jtod.Scenario(room=room, **defaults | light | goal | keys)


def rates_alone(s, offset, gains=None):
    """Each user's rate with the full swing of every LED, by maximum-ratio combining."""
    light = (s.gains if gains is None else gains) @ offset
    snr = light**2 / (NOISE * (1 + s.shot_factor * light))
    return np.log2(1 + snr.reshape(*snr.shape[:-1], s.user_count, -1).sum(-1)) / 2


# TDMA


@pytest.mark.parametrize("faces", [None, 3])
@pytest.mark.parametrize("goal", ["sum_rate", "min_rate", "geometric_rate"])
def test_time_shares_at_a_fixed_offset_have_closed_forms(goal, faces):
    w = np.array([1, 1.3, 0.8])
    s = in_a_room(1, faces=faces, access="tdma", maximize=goal, weights=w, shot_factor=1e5)
    R = rates_alone(s, np.full(4, 5))
    shares = {"sum_rate": w * R == max(w * R), "min_rate": 1 / (w * R), "geometric_rate": w}[goal]
    design = jtod.solve(s)
    assert design.status == "converged"
    np.testing.assert_allclose(design.time_shares, shares / shares.sum(), atol=1e-6)
    np.testing.assert_allclose(design.user_rate, R * shares / shares.sum(), atol=1e-5)
    given = jtod.solve(s.replace(time_shares=[1, 1, 2]))
    np.testing.assert_allclose(given.user_rate, R * [0.25, 0.25, 0.5], rtol=1e-5)
    np.testing.assert_allclose(given.swing, 5, rtol=1e-5)


@pytest.mark.parametrize("in_table", [True, False])
def test_rate_floors_get_just_their_time(in_table):
    s = in_a_room(2, access="tdma", maximize="sum_rate")
    floors, R = np.array([1, 0.5, 1.5]), rates_alone(s, np.full(4, 5))
    if in_table:
        design = jtod.solve(s.replace(constraints={"min_rate": floors}), starts=3)
    else:
        design = jtod.solve(s, constraints={"min_rate": lambda x: x.user_rate >= floors}, starts=3)
    expected = floors.sum() + (1 - (floors / R).sum()) * R.max()
    assert (design.status, design.rate) == ("converged", pytest.approx(expected, rel=1e-5))
    np.testing.assert_allclose(design.prices["min_rate"], R.max() / R - 1, atol=1e-3)
    with pytest.raises(jtod.InfeasibleError, match="min_rate"):
        jtod.solve(s.replace(constraints={"min_rate": R / 2}), starts=1)


@pytest.mark.parametrize("goal", ["sum_rate", "min_rate"])
def test_free_offsets_match_a_search_over_the_offsets_alone(goal):
    s = in_a_room(3, access="tdma", maximize=goal, total_power=20, shot_factor=1e5)

    def cost(z):
        R = rates_alone(s, 20 * z * z / (z @ z))
        return -R.max() if goal == "sum_rate" else -1 / (1 / R).sum()

    best = min(scipy.optimize.minimize(cost, z).fun for z in np.eye(4) + 0.1)
    design = jtod.solve(s)
    assert (design.status, design.objective) == ("converged", pytest.approx(-best, rel=1e-5))


@pytest.mark.parametrize("tail", [1, 0.25])
def test_time_shares_follow_the_samples_and_stay_on_others(tail):
    s = in_a_room(4, access="tdma", samples={"count": 20, "tilt_spread": 20}, tail=tail)
    ordered = np.sort(rates_alone(s, np.full(4, 5), s.sample_gains), 0)
    R = ordered[: round(20 * tail)].mean(0)
    design = jtod.solve(s)
    np.testing.assert_allclose(design.user_rate, 1 / (1 / R).sum(), rtol=1e-5)
    np.testing.assert_array_equal(design.fresh.time_shares, design.time_shares)


def test_each_slot_of_a_colour_link_is_a_point_to_point_link():
    keys = {"crosstalk": 0.1, "offset": 1, "pam_order": 2, "thermal_variance": 0.01}
    keys |= {"maximize": "sum_rate", "shot_factor": 2}
    alone = [jtod.solve(jtod.Scenario(gains=[[gain]], **keys)).rate for gain in (1, 0.4)]
    s = jtod.Scenario(
        gains=[[1], [0.4]], link="downlink", detectors_per_user=1, access="tdma", **keys
    )
    design = jtod.solve(s.replace(maximize="min_rate"), starts=4)
    assert design.objective == pytest.approx(1 / sum(1 / rate for rate in alone), rel=1e-4)


def test_formulas_see_the_largest_swing_and_the_power_of_each_slot():
    s = in_a_room(5, access="tdma", time_shares=[1, 1, 1], maximize="sum_rate")
    limited = jtod.solve(s, constraints={"half": lambda x: x.swing <= 2.5}, starts=2)
    np.testing.assert_allclose(limited.user_rate, rates_alone(s, np.full(4, 2.5)) / 3, rtol=1e-5)
    budget = {"electrical_power": {"budget": 1, "include_offset": False}}
    matched = np.log2(1 + (s.gains**2).sum(1) / NOISE) / 2
    design = jtod.solve(s.replace(constraints=budget), starts=2)
    np.testing.assert_allclose(design.user_rate, matched / 3, rtol=1e-5)


def test_an_objective_of_the_users_rates_chooses_the_shares():
    s, w = in_a_room(6, access="tdma"), np.array([1, 2, 3])
    design = jtod.solve(s, objective=lambda x: cp.Maximize(w @ cp.log(x.user_rate)), starts=2)
    np.testing.assert_allclose(design.time_shares, w / w.sum(), atol=1e-3)


def test_a_slot_is_simulated_without_the_other_users():
    s = jtod.Scenario(
        gains=[[1], [0.5]],
        link="downlink",
        access="tdma",
        pam_order=2,
        thermal_variance=0.25,
        offset=1,
    )
    rates = jtod.simulate(jtod.solve(s), 200_000)
    np.testing.assert_allclose(rates.stream_ser, scipy.special.ndtr([-2, -1]), rtol=0.05)
    np.testing.assert_allclose(rates.sinr, [4, 1], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.replace(time_shares=[1, 2]), "each of the 3 users"),
        (lambda s: s.replace(time_shares=[1, 0, 1]), "time_shares"),
        (lambda s: s.replace(noise_streams=1), "noise_streams"),
        (lambda s: s.replace(uncertainty=0.1), "tdma"),
        (lambda s: s.replace(cancellation_residual=0.1), "cancellation_residual is for"),
        (lambda s: s.replace(access="noma", time_shares=[1, 1, 1]), "time_shares is for"),
        (lambda s: jtod.solve(s, "zf"), "tdma"),
        (lambda s: jtod.solve(s.replace(maximize="sum_rate"), "gradient-projection"), "tdma"),
        (lambda s: jtod.solve(s.replace(constraints={"zero_forcing": True})), "tdma"),
        (lambda s: jtod.certify(jtod.solve(s)), "tdma"),
        (lambda s: jtod.analytic_ser(jtod.solve(s)), "tdma"),
    ],
)
def test_what_tdma_cannot_do_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call(in_a_room(0, access="tdma"))


# The decoding order


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("goal", ["sum_rate", "min_rate"])
def test_the_best_order_of_a_few_users_is_the_best_of_all(goal, seed):
    s = in_a_room(seed, access="noma", maximize=goal, weights=[1, 1.1, 1.2])
    by_order = {
        o: jtod.solve(s.replace(decoding_order=o)).objective for o in permutations([1, 2, 3])
    }
    design = jtod.solve(s.replace(decoding_order="best"))
    assert design.objective == by_order[design.scenario.decoding_order]
    assert design.objective >= (1 - 1e-5) * max(by_order.values())
    assert "the best of all 6 orders" in str(design)


def test_more_users_get_a_search_among_neighbouring_orders():
    # The last user receives the most, but its row has the least norm.
    gains = [[1, 0, 0, 0], [0, 1.1, 0, 0], [0, 0, 1.2, 0], [0, 0, 0, 1.3], [0.45] * 4]
    s = jtod.Scenario(
        gains=gains, link="downlink", access="noma", pam_order=2, thermal_variance=0.01, offset=1
    ).replace(maximize="sum_rate")
    design = jtod.solve(s.replace(decoding_order="best"), starts=2)
    assert design.rate == pytest.approx(np.log2(1 + 1.8**2 / 0.01) / 2, rel=1e-4)
    assert design.rate > 1.1 * jtod.solve(s).rate
    assert "neighbouring orders" in design.settings["order_search"]


def test_the_best_order_skips_orders_that_are_infeasible():
    keys = {"link": "downlink", "pam_order": 2, "thermal_variance": 0.01, "offset": 1}
    s = jtod.Scenario(gains=[[1, 0], [0.7, 0.7]], access="noma", decoding_order="best", **keys)
    needs = np.array([0, np.log2(1 + 1.3**2 / 0.01) / 2])
    design = jtod.solve(s.replace(maximize="sum_rate", constraints={"min_rate": needs}), starts=2)
    assert design.scenario.decoding_order == (1, 2)
    for call in lambda: jtod.Design(s, np.eye(2), [1, 1]), lambda: jtod.formulations.joint_step(s):
        with pytest.raises(InputError, match="needs a fixed order"):
            call()


# A residual of cancellation


@pytest.mark.parametrize("access", ["noma", "rate-splitting"])
@pytest.mark.parametrize("faces", [None, 2])
def test_a_residual_never_helps_and_both_optimisers_agree(access, faces):
    s = in_a_room(7, users=5 if access == "rate-splitting" else 3, faces=faces, access=access)
    plain, *designs = [jtod.solve(s)] + [
        jtod.solve(s.replace(cancellation_residual=share)) for share in (0, 1e-3, 0.05)
    ]
    values = [design.objective for design in designs]
    assert plain.objective == values[0]
    assert np.diff(values).max() < 1e-5
    driven = jtod.solve(designs[1].scenario, "alternating", start=designs[1])
    assert (driven.status, driven.objective) == ("converged", pytest.approx(values[1], rel=1e-4))


@pytest.mark.parametrize("faces", [None, 2])
def test_the_sinr_with_a_residual_agrees_with_a_simulation(faces, rng):
    s = in_a_room(8, users=2, faces=faces, access="noma", cancellation_residual=0.02)
    design = jtod.solve(s.replace(decoding_order=[1, 2]))
    symbols = rng.choice([-1, 1], (400_000, 2))
    left = symbols * [0.02**0.5, 1]  # user 2 has cancelled the rest of the first stream
    received = left @ (s.channel @ design.precoder).T
    output = (received + NOISE**0.5 * rng.standard_normal(received.shape)) @ design.equalizer[1]
    wanted = np.mean(output * symbols[:, 1]) * symbols[:, 1]
    assert design.sinr[1] == pytest.approx(wanted.var() / (output - wanted).var(), rel=0.02)
    assert jtod.simulate(design, 10).sinr == pytest.approx(design.sinr)


@pytest.mark.parametrize("method", ["auto", "alternating", "alternating-joint"])
@pytest.mark.parametrize("samples", [None, [[[0.4], [1]]] * 2])
def test_a_residual_under_one_led_matches_a_scan(method, samples):
    second = np.linspace(0, 1, 200_001)
    weak = (0.4 * (1 - second)) ** 2 / ((0.4 * second) ** 2 + 0.01)
    strong = second**2 / (0.05 * (1 - second) ** 2 + 0.01)
    keys = {"link": "downlink", "pam_order": 2, "offset": 1, "maximize": "min_rate"}
    keys |= {"access": "noma", "cancellation_residual": 0.05, "samples": samples}
    design = jtod.solve(jtod.Scenario(gains=[[0.4], [1]], thermal_variance=0.01, **keys), method)
    expected = np.log2(1 + np.minimum(weak, strong).max()) / 2
    assert design.objective == pytest.approx(expected, rel=1e-4)


# Zero forcing after combining


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("goal", [{"maximize": "sum_rate"}, {}, {"minimize": "sum_mse"}])
def test_zero_forcing_after_combining_lies_between_zf_and_the_free_design(goal, seed):
    s = in_a_room(seed, faces=3, **goal)
    design = jtod.solve(s.replace(constraints={"zero_forcing": {"after_combining": True}}))
    sign = 1 if design.maximizes else -1
    low, value, high = (sign * d.objective for d in (jtod.solve(s, "zf"), design, jtod.solve(s)))
    assert low <= value <= high + 1e-3 * abs(high)
    combined = [np.linalg.svd(H)[0][:, 0] @ H @ design.precoder for H in np.split(s.channel, 3)]
    assert np.abs(combined * (1 - np.eye(3))).max() < 1e-9 * np.abs(combined).max()


def test_a_varied_residual_leaves_a_scheme_without_cancellation_a_flat_line():
    schemes = {"noma": {"access": "noma"}, "tdma": {"access": "tdma"}}
    vary = {"cancellation_residual": [0, 0.1]}
    table = jtod.sweep(in_a_room(0), vary, schemes, workers=1, ser=False)
    noma, tdma = (table.min_rate[table.method == name].tolist() for name in schemes)
    assert noma[0] > noma[1]
    assert tdma[0] == tdma[1] > 0
