"""Error rates of users with several detectors, NOMA, rate splitting and noise streams."""

import itertools

import numpy as np
import pytest
import truth
from scipy.stats import norm

import jtod
from jtod import InputError
from jtod.studies import analytic

LINEAR = {
    "detectors": {"detectors_per_user": [1, 3], "streams_per_user": [1, 2]},
    "colours": {"shape": (2, 2), "crosstalk": 0.1, "detectors_per_user": 1},
    "noise": {"shape": (2, 3), "noise_streams": 2},
}
CANCELLING = {
    "noma": {"access": "noma", "decoding_order": [3, 1, 4, 2]},
    "splitting": {"access": "rate-splitting"},
    "noma of colours": LINEAR["colours"] | {"access": "noma", "noise_streams": 1},
    "all": LINEAR["detectors"] | {"access": "rate-splitting", "noise_streams": 1},
}
KINDS = LINEAR | CANCELLING


def random_design(kind, **values):
    s = truth.random_scenario(0, "downlink", **{"shape": (4, 4)} | KINDS[kind] | values)
    P = np.random.default_rng(1).normal(size=(s.emitter_count, s.stream_count))
    return jtod.Design(s, P, s.symbol_peak * abs(P).sum(1))


def within(intervals, values):
    low, high = np.transpose(intervals)
    return np.all((low <= values) & (values <= high))


def layered_error_rates(gain, amplitudes, variance, shot, order):
    """The error rate of each layer at one detector, which decides and cancels them in turn.

    Each sequence of decisions is an interval of the received signal. The receiver believes that
    the gain is `gain[0]`, and it is `gain[1]`.
    """
    levels = np.arange(1 - order, order, 2)
    edges = np.array([-np.inf, *(levels[:-1] + 1), np.inf])
    vectors = np.array(list(itertools.product(range(order), repeat=len(amplitudes))))
    mean = gain[1] * levels[vectors] @ amplitudes
    light = mean + gain[1] * (order - 1) * sum(amplitudes)
    deviation = np.sqrt(variance * (1 + shot * light))
    rates = np.zeros(len(amplitudes))
    for decided in vectors:
        low, high, cancelled = -np.inf, np.inf, 0
        for index, step in zip(decided, gain[0] * np.array(amplitudes), strict=True):
            low = max(low, cancelled + step * edges[index])
            high = min(high, cancelled + step * edges[index + 1])
            cancelled += step * levels[index]
        if low < high:
            chance = norm.cdf(high, mean, deviation) - norm.cdf(low, mean, deviation)
            rates += chance @ (vectors != decided) / len(vectors)
    return rates


def test_two_user_noma_propagates_errors_as_the_closed_form_does():
    s = jtod.Scenario(
        gains=[[1], [0.7]],
        link="downlink",
        access="noma",
        pam_order=2,
        thermal_variance=1,
        total_power=4,
    )
    strong, weak, Q = 1.5, 2.5, norm.sf
    rates = jtod.simulate(jtod.Design(s, [[strong, weak]], [4]), 200_000, confidence=0.999)
    propagated = Q(weak - strong) - Q(weak + strong) + Q(2 * weak + strong) - Q(2 * weak - strong)
    weak_user = (Q(0.7 * (weak - strong)) + Q(0.7 * (weak + strong))) / 2
    assert within(rates.stream_ser_interval, [Q(strong) + propagated / 2, weak_user])
    assert rates.stream_ser[0] > 2 * Q(strong)  # that of perfect cancellation
    cancelling = (Q(weak - strong) + Q(weak + strong)) / 2
    assert rates.decoding_ser[2] == pytest.approx(cancelling, rel=0.03)


@pytest.mark.parametrize(("order", "variance", "mismatch"), [(2, 0.1, 1), (4, 0.01, 0.98)])
def test_three_user_noma_with_shot_noise_on_a_true_channel(order, variance, mismatch):
    gains, amplitudes = np.array([0.8, 0.5, 1]), float(order) ** np.array([2, 1, 0])
    s = jtod.Scenario(
        gains=gains[:, None],
        link="downlink",
        access="noma",
        pam_order=order,
        thermal_variance=variance,
        shot_factor=0.5,
        total_power=(order - 1) * amplitudes.sum(),
    )
    layer = [1, 0, 2]  # of each stream: the weakest user's is decoded first
    d = jtod.Design(s, [amplitudes[layer]], [s.total_power])
    rates = jtod.simulate(d, 100_000, channel=mismatch * s.channel, confidence=0.9999)
    by_user = [
        layered_error_rates((g, mismatch * g), amplitudes, variance, 0.5, order) for g in gains
    ]
    exact = [by_user[user][layer[stream]] for user, stream, _ in s.decodings]
    assert within(rates.stream_ser_interval, exact[:3])
    np.testing.assert_allclose(rates.decoding_ser, exact, atol=0.005)
    assert rates.ser > 0.02


def test_a_common_symbol_counts_at_the_user_that_it_is_meant_for():
    s = jtod.Scenario(
        gains=np.diag([1, 0.8]),
        link="downlink",
        access="rate-splitting",
        maximize="min_rate",
        pam_order=2,
        thermal_variance=1,
        total_power=7,
    )
    d = jtod.Design(s, [[1, 0, 3], [0, 1, 2]], [4, 3])
    common, private = np.transpose(
        [layered_error_rates((g, g), [a, 1], 1, 0, 2) for g, a in [(1, 3), (0.8, 2)]]
    )
    fractions = d.common_shares / d.common_shares.sum()
    assert 0.55 < fractions[1] < 0.9
    exact = [*private, fractions @ common]
    rates = jtod.simulate(d, 200_000, confidence=0.9999)
    assert within(rates.stream_ser_interval, exact)
    assert within(rates.ser_interval, np.mean(exact))


def test_an_unused_common_stream_leaves_the_error_rate_of_linear_precoding():
    s = truth.random_scenario(0, "downlink", thermal_variance=0.1)
    linear = jtod.solve(s, "zf")
    P = np.column_stack([linear.precoder, np.zeros(3)])
    d = jtod.Design(s.replace(access="rate-splitting"), P, linear.offset)
    rates = jtod.simulate(d, 50_000, confidence=0.999)
    assert within(rates.ser_interval, jtod.analytic_ser(linear).ser)
    assert rates.ser == rates.errors / (3 * rates.symbols) > 0


def test_a_dead_stream_counts_only_if_its_user_is_abandoned():
    keys = {"access": "rate-splitting", "maximize": "sum_rate", "thermal_variance": 0.001}
    s = jtod.Scenario(gains=[[1], [1]], link="downlink", pam_order=2, total_power=4, **keys)
    served, abandoned = (
        jtod.simulate(jtod.Design(s.replace(weights=weights), [[1, 0, 3]], [4]), 10_000)
        for weights in ([1, 2], [2, 1])  # the common rate goes to the larger weight
    )
    assert served.ser == 0
    assert abandoned.ser == pytest.approx(0.5 / 3, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mismatch", [0, 0.1])
def test_the_sinr_of_each_decoding_is_what_monte_carlo_measures(kind, mismatch, rng):
    d = random_design(kind)
    s, P, G = d.scenario, d.precoder, d.equalizer
    H = s.channel * (1 + mismatch * rng.uniform(-1, 1, s.channel.shape))
    symbols = rng.choice([-3, -1, 1, 3], (s.stream_count, 100_000))
    light = H @ (P @ symbols + d.offset[:, None])
    y = rng.normal(light, np.sqrt(s.thermal_variance * (1 + s.shot_factor * light)))
    y -= (H @ d.offset)[:, None]
    measured = []
    for g, (_, stream, heard) in zip(G, s.decodings, strict=True):
        cancelled = np.setdiff1d(range(s.stream_count), heard)
        output = g @ y - g @ s.channel @ P[:, cancelled] @ symbols[cancelled]
        signal = output @ symbols[stream] / (symbols[stream] ** 2).sum() * symbols[stream]
        measured.append(signal.var() / (output - signal).var())

    def check(sinr, measured):  # the error of an estimated amplitude does not shrink with it
        np.testing.assert_allclose(np.sqrt(sinr), np.sqrt(measured), rtol=0.012, atol=0.012)

    if not mismatch:
        check(d.decoding_sinr, measured)
    streams = np.array([decoding.stream for decoding in s.decodings])
    least = [np.min(np.array(measured)[streams == j]) for j in np.unique(streams)]
    check(jtod.simulate(d, 1, channel=H).sinr, least)


@pytest.mark.parametrize("kind", CANCELLING)
def test_the_simulation_agrees_with_a_plain_receiver(kind, rng):
    d = random_design(kind, pam_order=2)
    s, A = d.scenario, d.scenario.channel @ d.precoder
    symbols = rng.choice([-1, 1], (s.stream_count, 50_000))
    light = A @ symbols + (s.channel @ d.offset)[:, None]
    y = rng.normal(A @ symbols, np.sqrt(s.thermal_variance * (1 + s.shot_factor * light)))
    decided = np.zeros((s.user_count, *symbols.shape))
    expected = np.zeros(len(s.decodings))
    in_order = sorted(enumerate(s.decodings), key=lambda item: -len(item[1].heard))
    for row, (user, stream, heard) in in_order:
        cancelled = np.setdiff1d(range(s.stream_count), heard)
        output = d.equalizer[row] @ (y - A[:, cancelled] @ decided[user, cancelled])
        decided[user, stream] = np.sign(output)
        expected[row] = np.mean(decided[user, stream] != symbols[stream])
    np.testing.assert_allclose(jtod.simulate(d, 50_000).decoding_ser, expected, atol=0.012)


@pytest.mark.parametrize("kind", LINEAR)
def test_semi_analytic_rates_hold_without_cancellation(kind, monkeypatch):
    d = random_design(kind)
    exact, rates = jtod.analytic_ser(d), jtod.simulate(d, 50_000, confidence=0.9999)
    assert exact.stream_ser.shape == rates.stream_ser.shape == d.stream_mse.shape
    assert within(rates.stream_ser_interval, exact.stream_ser)
    assert within(rates.ser_interval, exact.ser)
    monkeypatch.setattr(analytic, "_MOST_VECTORS", 1)
    np.testing.assert_allclose(jtod.analytic_ser(d).stream_ser, exact.stream_ser, rtol=0.1)


@pytest.mark.parametrize("kind", CANCELLING)
def test_semi_analytic_rates_refuse_cancellation(kind):
    with pytest.raises(InputError, match=rf"access = '{KINDS[kind]['access']}'.*jtod\.simulate"):
        jtod.analytic_ser(random_design(kind))


@pytest.mark.parametrize("kind", KINDS)
def test_what_cannot_follow_names_the_key(kind):
    d = random_design(kind)
    key = next(
        key for key in ("access", "noise_streams", "detectors_per_user") if key in KINDS[kind]
    )
    calls = [
        lambda: jtod.worst_case(d, 0.1),
        lambda: jtod.worst_case(d),
        lambda: jtod.worst_ser(d, 0.1),
        lambda: jtod.certify(d),
        lambda: jtod.formulations.node_problem(d.scenario),
    ]
    for call in calls:
        with pytest.raises(InputError, match=f"cannot take .*{key} = "):
            call()
    with pytest.raises(InputError, match="starts from an uplink"):
        jtod.dual_downlink(d)
