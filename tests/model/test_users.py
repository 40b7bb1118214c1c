"""Several detectors a user, NOMA, rate splitting and noise streams, against a plain restatement."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import jtod
from jtod.model.decoding import access
from jtod.model.decoding.layout import Decoding

SCHEMES = {
    "faces": {"detectors_per_user": 2},
    "uneven": {"detectors_per_user": [1, 3], "streams_per_user": [1, 2]},
    "colors": {"detectors_per_user": 2, "crosstalk": 0.1},
    "noma": {"access": "noma"},
    "noma faces": {"access": "noma", "detectors_per_user": 2, "streams_per_user": [2, 1]},
    "splitting": {"access": "rate-splitting"},
    "splitting faces": {"access": "rate-splitting", "detectors_per_user": [3, 1]},
    "noise": {"access": "noma", "decoding_order": [2, 4, 1, 3], "noise_streams": 1},
}


def downlink(seed=0, shape=(4, 3), **keys):
    gains = 3e-6 * np.random.default_rng(seed).uniform(0.2, 1, shape) ** 2
    light = {} if "offset" in keys else {"total_power": 5 * shape[1]}
    noise = {"thermal_variance": 1e-13, "shot_factor": 3e4, "snr_gap": 1.4}
    return jtod.Scenario(**{"gains": gains, "link": "downlink", **noise, **light, **keys})


def true_figures(s, P, b):
    """Each stream's least SINR, and the owner of each of the users' own streams."""
    detectors, colors = len(s.gains), len(s.color_shares)
    sizes = s.detectors_per_user or 1
    sizes = [sizes] * (detectors // sizes) if np.ndim(sizes) == 0 else sizes
    users = np.tile(np.repeat(range(len(sizes)), sizes), colors)
    owner = np.repeat(range(len(sizes)), np.broadcast_to(s.streams_per_user or colors, len(sizes)))
    noise = list(range(P.shape[1] - s.noise_streams, P.shape[1]))
    norms = [np.linalg.norm(s.channel[users == k]) for k in range(len(sizes))]
    order = list(np.subtract(s.decoding_order, 1) if s.decoding_order else np.argsort(norms))

    def sinr(user, stream, others):
        H = s.channel[users == user]
        rest = H @ P[:, [k for k in others if k != stream] + noise]
        n = s.thermal_variance * (1 + s.shot_factor * H @ b)
        a = H @ P[:, stream]
        return 5 * a @ np.linalg.solve(5 * rest @ rest.T + np.diag(n), a)

    private, found = range(len(owner)), []
    for j in private:
        later = order[order.index(owner[j]) :] if s.access == "noma" else order
        heard = [k for k in private if owner[k] in later]
        found.append(min(sinr(k, j, heard) for k in (later if s.access == "noma" else [owner[j]])))
    if s.access == "rate-splitting":
        found.append(min(sinr(k, len(owner), private) for k in order))
    return np.array(found), owner


def check(design):
    s, P, b = design.scenario, design.precoder, design.offset
    sinr, owner = true_figures(s, P, b)
    bits = np.log2(1 + sinr / s.snr_gap) / 2
    np.testing.assert_allclose(design.sinr, sinr, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(design.stream_mse, 5 / (1 + sinr), rtol=1e-6)
    shares = design.user_rate - np.bincount(owner, bits[: len(owner)])
    assert shares.min() > -1e-6
    assert shares.sum() == pytest.approx(bits[len(owner) :].sum(), abs=1e-6)
    np.testing.assert_allclose(design.swing, 3 * np.abs(P).sum(1))
    return design


@pytest.mark.parametrize("noise", [1e-11, 1e-13, 1e-19])
@pytest.mark.parametrize("name", SCHEMES)
def test_the_figures_of_any_matrices(name, noise, rng):
    s = downlink(1, thermal_variance=noise, **SCHEMES[name])
    P = rng.standard_normal((s.emitter_count, s.stream_count))
    design = check(jtod.Design(s, P, rng.uniform(1, 9, s.emitter_count)))
    assert design.equalizer.shape == (len(s.decodings), len(s.channel))
    np.testing.assert_allclose(design.error_covariance.diagonal(), design.decoding_mse)


@pytest.mark.parametrize("goal", ["sum_rate", "min_rate", "geometric_rate", "sum_mse", "max_mse"])
@pytest.mark.parametrize("name", SCHEMES)
def test_the_driver_agrees_with_the_fast_path(name, goal):
    s = downlink(**SCHEMES[name], **{"maximize" if "rate" in goal else "minimize": goal})
    fast = check(jtod.solve(s, starts=4))
    assert (fast.method, fast.status) == ("fast-path", "converged")
    assert (fast.swing <= fast.offset * (1 + 1e-9)).all()
    start = 0.97 * fast.precoder, fast.offset
    driver = check(jtod.solve(s, "alternating", start=start))
    assert (driver.status, driver.objective) == ("converged", pytest.approx(fast.objective, 2e-4))


@pytest.mark.parametrize("method", ["alternating-joint", "alternating-blocks"])
@pytest.mark.parametrize("name", ["uneven", "noma", "splitting"])
def test_the_steps_that_hold_the_equalizer_find_the_same_optimum(name, method):
    s = downlink(**SCHEMES[name], maximize="min_rate", thermal_variance=1e-10, offset=5)
    best = jtod.solve(s)
    again = jtod.solve(s, method, start=(0.9 * best.precoder, best.offset))
    assert again.objective == pytest.approx(best.objective, rel=2e-3)


def test_gradient_projection_takes_several_detectors_but_no_cancellation():
    s = downlink(**SCHEMES["uneven"], maximize="geometric_rate", thermal_variance=1e-11)
    design = jtod.solve(s, "gradient-projection", starts=2)
    assert design.objective == pytest.approx(jtod.solve(s).objective, rel=1e-3)
    with pytest.raises(jtod.InputError, match="access = 'noma' has none"):
        jtod.solve(s.replace(access="noma"), "gradient-projection")


@pytest.mark.parametrize("goal", [{}, {"maximize": "sum_rate"}, {"minimize": "determinant"}])
@pytest.mark.parametrize("colors", [None, 0.1])
def test_one_user_with_all_the_detectors_is_the_point_to_point_link(goal, colors):
    keys = {"detectors_per_user": 2, "streams_per_user": 6 if colors else 2}
    s = downlink(2, (2, 3), crosstalk=colors, **keys, **goal)
    p2p = s.replace(link="p2p", detectors_per_user=None, streams_per_user=None)
    assert jtod.solve(s).objective == pytest.approx(jtod.solve(p2p).objective, rel=1e-5)


def test_coloured_receivers_are_users_only_if_asked():
    s = downlink(crosstalk=0.1, maximize="min_rate")
    assert (s.user_count, s.replace(detectors_per_user=1).user_count) == (12, 4)
    design = check(jtod.solve(s.replace(detectors_per_user=1), starts=2))
    assert design.user_rate == pytest.approx(np.full(4, design.objective), rel=1e-4)


@pytest.mark.parametrize("goal", ["sum_rate", "min_rate", "geometric_rate"])
@pytest.mark.parametrize("seed", range(3))
def test_rate_splitting_is_never_worse_than_linear_precoding(seed, goal):
    s = downlink(
        seed, (3, 4), maximize=goal, weights=[1, 2, 1.5], thermal_variance=10.0 ** (-12 - seed)
    )
    assert jtod.solve(s.replace(access="rate-splitting")).objective >= jtod.solve(s).objective


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_rate_splitting_adds_nothing_for_users_with_an_led_each(method):
    keys = {"link": "downlink", "offset": 3, "thermal_variance": 0.05, "maximize": "sum_rate"}
    s = jtod.Scenario(gains=np.eye(2), access="rate-splitting", snr_gap=2, **keys)
    assert jtod.solve(s, method).objective == pytest.approx(np.log2(1 + 5 / 0.05 / 2), rel=1e-6)


@pytest.mark.parametrize("goal", ["sum_rate", "min_rate", "geometric_rate"])
@pytest.mark.parametrize("floor", [None, 0.4])
def test_noma_under_one_led_agrees_with_a_grid_search(goal, floor):
    h, table = np.array([2.5e-6, 1.2e-6, 4e-6]), floor and {"min_rate": floor}
    s = downlink(gains=h[:, None], access="noma", offset=5, maximize=goal, constraints=table)
    first, second = np.meshgrid(*[np.linspace(0, 1, 1200)] * 2)
    power = 5 * (5 / 3 * np.array([first, (1 - first) * second, (1 - first) * (1 - second)])) ** 2
    noise = 1e-13 * (1 + 3e4 * 5 * np.sort(h)) / np.sort(h) ** 2
    rates = (
        np.log2(
            1 + np.array([power[k] / (power[k + 1 :].sum(0) + noise[k]) for k in range(3)]) / 1.4
        )
        / 2
    )
    values = {
        "sum_rate": rates.sum(0),
        "min_rate": rates.min(0),
        "geometric_rate": rates.prod(0) ** (1 / 3),
    }
    best = values[goal][rates.min(0) >= (floor or 0)].max()
    assert best * (1 - 1e-6) <= check(jtod.solve(s, starts=4)).objective <= best * 1.005


@pytest.mark.parametrize("seed", range(5))
def test_the_shares_are_the_best_for_the_goal(seed):
    rng = np.random.default_rng(seed)
    weights, P = (
        rng.uniform(1, 3, 4),
        rng.standard_normal((3, 5)) * [1, 1, 1, 1, 0] + [0, 0, 0, 0, 6],
    )
    s = downlink(seed, access="rate-splitting", weights=weights, maximize="min_rate")
    design = jtod.Design(s, P, np.ones(3))
    private, common = design.stream_rate[:4], design.stream_rate[4]
    rows = np.c_[-np.diag(weights), np.ones(4)]
    level = linprog([0, 0, 0, 0, -1], rows, weights * private, [[1, 1, 1, 1, 0]], [common])
    assert design.objective == pytest.approx(-level.fun)
    for goal in ("sum_rate", "geometric_rate"):
        best = jtod.Design(s.replace(maximize=goal), P, np.ones(3)).objective
        rates = private + common * rng.dirichlet(np.full(4, 0.3), 2000)
        tried = (
            rates @ weights
            if goal == "sum_rate"
            else np.exp(np.log(rates) @ weights / weights.sum())
        )
        assert 0.97 * best <= tried.max() <= best * (1 + 1e-12)


@pytest.mark.parametrize("method", ["auto", "alternating"])
def test_a_rate_floor_is_met_with_a_share_of_the_common_rate(method):
    s = downlink(3, (4, 2), access="rate-splitting", maximize="sum_rate", weights=[3, 1, 1, 1])
    floors = {"floor": jtod.constraints.min_rate([0, 0.3, 0.2, 0.1])}
    design = check(jtod.solve(s, method, constraints=floors, starts=4))
    assert (design.user_rate >= [0, 0.3, 0.2, 0.1]).all()
    assert design.common_shares[1:].max() > 0.09
    assert design.status == "converged"


def test_an_objective_of_the_users_rates_chooses_the_shares():
    s = downlink(3, (4, 2), access="rate-splitting", led_peak=8)
    own = check(jtod.solve(s, objective=lambda x: cp.Maximize(cp.min(x.user_rate)), starts=4))
    assert own.objective == pytest.approx(own.user_rate.min())
    assert own.objective == pytest.approx(
        jtod.solve(s.replace(maximize="min_rate")).objective, 1e-4
    )
    assert (own.offset + own.swing <= 8 + 1e-8).all()
    assert not any("abandoned" in warning for warning in own.warnings)


@pytest.mark.parametrize("scheme", ["linear", "rate-splitting"])
def test_zero_forcing_is_block_diagonalisation(scheme):
    keys = {"detectors_per_user": 2, "streams_per_user": 2, "maximize": "sum_rate"}
    s = downlink(0, (4, 5), **keys, constraints={"zero_forcing": True})
    design = check(jtod.solve(s.replace(access=scheme)))
    A = s.channel @ design.precoder
    assert np.abs([A[:2, 2:4], A[2:, :2]]).max() < 1e-9 * np.abs(A).max()
    assert design.rate > jtod.solve(s, "zf").rate


def test_plain_zero_forcing_combines_spare_detectors():
    design = jtod.solve(downlink(detectors_per_user=2), "zf")
    response = design.equalizer @ design.scenario.channel @ design.precoder
    np.testing.assert_allclose(response, np.eye(2), atol=1e-9)


def test_artificial_noise_raises_the_secrecy_rate_and_counts_in_the_swing():
    listeners = 1e-6 * np.array([[2.0, 1.5], [0.5, 2.4]])

    def secrecy(x):
        heard = 5 * cp.square(listeners @ x.precoder)
        sinr = heard[:, 0] / (1e-13 + (heard[:, 1] if x.scenario.noise_streams else 0))
        return cp.Maximize(x.user_rate[0] - cp.max(cp.log1p(sinr)) / np.log(4))

    s = downlink(gains=[[1.5e-6, 1.7e-6]], offset=5, shot_factor=0, snr_gap=1)
    without, jammed = (
        jtod.solve(s.replace(noise_streams=n), objective=secrecy, convexify=True, starts=4)
        for n in (0, 1)
    )
    assert check(jammed).objective > without.objective + 0.3
    assert (jammed.precoder.shape, jammed.stream_rate.shape) == ((2, 2), (1,))
    assert jammed.swing.max() == pytest.approx(5)


@pytest.mark.parametrize("name", ["uneven", "noma", "splitting"])
def test_minimal_dimming_meets_its_target(name):
    s = downlink(**SCHEMES[name])
    target = jtod.solve(s.replace(dimming=0.3)).mse
    design = jtod.solve(s.replace(minimize="dimming", mse_target=target))
    assert check(design).dimming == pytest.approx(0.3, rel=1e-3)


def test_weights_of_the_mse_may_be_per_user_or_per_stream():
    s = downlink(**SCHEMES["uneven"])
    by_user, by_stream = (jtod.solve(s.replace(weights=w)) for w in ([1, 3], [1, 3, 3]))
    assert by_user.objective == by_stream.objective == pytest.approx(by_user.stream_mse @ [1, 3, 3])


def test_a_user_is_abandoned_only_if_nothing_reaches_it():
    gains = 1e-6 * np.array([[3.0, 2.8], [3.0, 2.8], [0, 0]])
    s = downlink(gains=gains[:2], offset=5, access="rate-splitting", maximize="min_rate")
    assert not jtod.Design(s, [[0, 0, 1], [0, 0, 1]], [5, 5]).warnings
    blocked = jtod.solve(s.replace(gains=gains))
    assert blocked.warnings == ["1 of 3 users are abandoned (no. 3); their gains are all zero"]
    assert blocked.user_rate[:2].min() > 0.3


def test_another_scheme_is_one_function(monkeypatch):
    def pairs(own, order):  # the second user of each pair cancels the first
        everything = tuple(itertools.chain(*own))
        found = [Decoding(k, k, everything) for k in range(0, len(own), 2)]
        for k in range(1, len(own), 2):
            rest = tuple(j for j in everything if j != k - 1)
            found += [Decoding(k, k - 1, everything), Decoding(k, k, rest)]
        return found

    monkeypatch.setitem(access.SCHEMES, "pairs", pairs)
    s = downlink(shape=(2, 2), maximize="min_rate")
    noma = jtod.solve(s.replace(access="noma", decoding_order=[1, 2]))
    for method in ("auto", "alternating"):
        design = jtod.solve(s.replace(access="pairs"), method, starts=4)
        assert design.objective == pytest.approx(noma.objective, rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"detectors_per_user": 3}, "does not add up to the 4 detectors"),
        ({"detectors_per_user": [1, 2]}, "does not add up"),
        ({"detectors_per_user": 0}, "detectors_per_user must be"),
        ({"streams_per_user": 2}, "user 1, who can separate at most 1"),
        ({"streams_per_user": [1, 1]}, "streams_per_user"),
        ({"access": "rate_splitting"}, "did you mean 'rate-splitting'"),
        ({"decoding_order": [1, 2, 3, 4]}, "is for access = 'noma'"),
        ({"access": "noma", "decoding_order": [0, 1, 2, 3]}, "the users 1 to 4 once each"),
        ({"access": "noma", "link": "uplink"}, "access is for the downlink only"),
        ({"access": "noma", "uncertainty": 0.1}, "robust design .* access = 'noma'"),
        ({"detectors_per_user": 2, "maximize": "sum_rate", "weights": [1] * 4}, "per user"),
        ({"detectors_per_user": 2, "minimize": "determinant"}, "needs a full equalizer"),
        ({"noise_streams": -1}, "noise_streams must be"),
        ({"access": "noma", "constraints": {"zero_forcing": True}}, "zero_forcing would cancel"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(keys, message):
    with pytest.raises(jtod.InputError, match=message):
        jtod.solve(downlink(**keys))


def test_rounding_does_not_break_a_tie_in_the_decoding_order():
    gains = [[1 + 1e-15, 2], [2, 1], [0.5, 0.5]]
    s = jtod.Scenario(gains=gains, link="downlink", access="noma", thermal_variance=1, offset=1)
    assert s.decodings == s.replace(decoding_order=[3, 1, 2]).decodings


@pytest.mark.parametrize("key", ["detectors_per_user", "decoding_order"])
def test_a_ragged_list_is_refused_by_name(key):
    keys = {"link": "downlink", "access": "noma", "thermal_variance": 1, "offset": 1}
    with pytest.raises(jtod.InputError, match=key):
        jtod.Scenario(gains=[[1], [2]], **keys, **{key: [1, [2]]})
