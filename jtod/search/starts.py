"""Starting precoders. They set only a direction: each method makes them feasible."""

from collections.abc import Iterator
from itertools import chain, combinations, islice

import numpy as np

from jtod.inputs.checks import Array
from jtod.linalg import independent_rows
from jtod.methods.baselines import lit_channel
from jtod.model import lighting, mse
from jtod.model.design import Design
from jtod.model.goals import GOALS
from jtod.model.scenario import Scenario

_FAINT = 0.05  # of the largest amplitude: a user who hardly interferes, but still has a slope


def initial(scenario: Scenario, count: int, rng: np.random.Generator) -> Array:
    """A stack of `count` precoders: the structured ones first, then random ones."""
    chosen = list(islice(structured(scenario), count))
    rest = random(scenario, count - len(chosen), rng)
    return np.concatenate([np.reshape(chosen, (-1, *rest.shape[1:])), rest])


def structured(scenario: Scenario) -> Iterator[Array]:
    """Guesses from the shape of the channel, the most promising first."""
    H, K = lit_channel(scenario), scenario.stream_count
    if scenario.link == "uplink":
        strength = np.linalg.norm(H, axis=0)
        yield np.eye(K)
        yield np.diag(np.divide(1, strength, out=np.zeros(K), where=strength > 0))
        return
    if scenario.link == "p2p":
        yield independent_rows(H.T, K).T
    heard = independent_rows(H, K) @ H
    yield _regularized_inverse(scenario, heard)
    # Every LED serves the detector that depends on it most.
    share = heard / np.maximum(heard.max(1, keepdims=True), 1e-300)
    yield (share * ((share == share.max(0)) | (share == 1))).T
    if scenario.link == "p2p":
        yield np.linalg.svd(H, full_matrices=False)[2][:K].T


def serving(scenario: Scenario, served: np.ndarray) -> Array:
    """A precoder for each row of `served`, with nothing for the other users.

    A zero column has no slope, so each descent stays with its set of users.
    """
    if scenario.link == "uplink":
        return served[:, None, :] * np.eye(scenario.stream_count)
    H = lit_channel(scenario)
    return _regularized_inverse(scenario, served[:, :, None] * H) * served[:, None, :]


def is_crowded(scenario: Scenario) -> bool:
    """Whether there are too many users to cancel interference, which makes many optima."""
    return scenario.stream_count > min(scenario.channel.shape)


def has_unequal_streams(scenario: Scenario) -> bool:
    """Whether the order of a point-to-point precoder's columns changes the goal."""
    weights = scenario.weights
    return scenario.link == "p2p" and weights is not None and bool(np.ptp(np.asarray(weights)))


def best_order(design: Design) -> Array:
    """A weighted point-to-point precoder, with its columns in the best order.

    The larger a weight, the lower the MSE that it gets; but a weight multiplies a rate, so for
    the least weighted rate it is the reverse.
    """
    s, goal = design.scenario, GOALS[design.scenario.goal]
    by_need = np.argsort(np.asarray(s.weights) * (1 if goal.worst and goal.maximized else -1))
    P = np.empty_like(design.precoder)
    P[:, by_need] = design.precoder[:, np.argsort(design.stream_mse)]
    return P


def exchanges(design: Design) -> Iterator[Array]:
    """Precoders in which the streams trade places, which no descent can make them do.

    On a weighted point-to-point link two columns are swapped. On a crowded uplink one user is
    turned fully up or nearly off, or two users swap their amplitudes.
    """
    s, P = design.scenario, design.precoder
    if has_unequal_streams(s):
        weights = np.asarray(s.weights)
        for order in _swaps(np.argsort(design.stream_mse)):
            if (weights[order] != weights).any():
                yield P[:, order]
    elif s.link == "uplink" and is_crowded(s):
        amplitudes = np.abs(P.diagonal())
        top = amplitudes.max()
        amplitudes = np.maximum(amplitudes, _FAINT * top)
        loud = amplitudes > top / 2
        opposite = np.where(loud, _FAINT * top, top)
        for user in np.eye(len(P), dtype=bool):
            yield np.diag(np.where(user, opposite, amplitudes))
        for order in _swaps(np.argsort(amplitudes)):
            if (loud[order] != loud).any():
                yield np.diag(amplitudes[order])


def without_one(scenario: Scenario) -> Iterator[np.ndarray]:
    """The sets of all users but one, leaving out first those who are hardest to tell apart."""
    H = lit_channel(scenario)
    inverse = np.linalg.pinv(H.T if scenario.link == "uplink" else H)
    for k in np.argsort(-np.abs(inverse).sum(0)) if scenario.stream_count > 1 else ():
        yield np.arange(scenario.stream_count) != k


def nearby_sets(served: np.ndarray) -> Iterator[np.ndarray]:
    """The sets with one user more or fewer, and then those with one in place of another."""
    flips = np.eye(len(served), dtype=bool)
    swaps = (out | new for out in flips[served] for new in flips[~served])
    return filter(np.any, (served ^ change for change in chain(flips, swaps)))


def random(scenario: Scenario, count: int, rng: np.random.Generator) -> Array:
    """A stack of random precoders with the link's structure.

    On a downlink a Gaussian one is mostly interference, so two in three invert the channel, with
    the users weighted at random. If it is crowded, only one in three does. On a crowded uplink, no
    more users are loud than there are detectors.
    """
    P = rng.standard_normal((count, scenario.emitter_count, scenario.stream_count))
    if scenario.link == "downlink" and count:
        weights = 10 ** rng.uniform(-2, 0, (count, scenario.stream_count, 1))
        inverses = _regularized_inverse(scenario, weights * lit_channel(scenario))
        inverses /= np.abs(inverses).sum(1, keepdims=True) + 1e-300
        inverses += 0.3 * P / scenario.emitter_count * rng.random((count, 1, 1))
        P = np.where(
            (np.arange(count) % 3 < (1 if is_crowded(scenario) else 2))[:, None, None],
            inverses * weights.mT**0.25,
            P,
        )
    if scenario.link != "uplink":
        return P
    if is_crowded(scenario):
        loud_count = rng.integers(1, len(scenario.channel) + 1, (count, 1, 1))
        random_rank = P[:, :1].argsort()
        P = np.where(random_rank < loud_count, 1, _FAINT * np.abs(P))
    return P * np.eye(scenario.stream_count)


def perturbed(scenario: Scenario, P: Array, count: int, rng: np.random.Generator) -> Array:
    """Neighbours of `P` in other basins: with noise, streams redrawn and streams given up."""
    K = scenario.stream_count
    fresh = random(scenario, count, rng) * (np.abs(P).sum() / P.size or 1.0)
    if scenario.link == "uplink":
        fresh *= K
    noise = 10 ** rng.uniform(-2, 0.5, (count, 1, 1))
    dead = np.abs(P).sum(0) < 1e-6 * np.abs(P).max()
    chance = np.where(dead, 1 / max(dead.sum(), 2), min(0.5, 1.5 / K))
    redrawn = rng.random((count, 1, K)) < chance
    given_up = (rng.random((count, 1, K)) < 0.5 / K) | dead
    return np.where(redrawn, 2 * fresh, (P + noise * fresh) * np.where(given_up, 1e-2, 1))


def _swaps(ranked: np.ndarray) -> Iterator[np.ndarray]:
    """The permutations that swap two streams, those nearest in `ranked` first."""
    for i, j in sorted(combinations(range(len(ranked)), 2), key=lambda pair: pair[1] - pair[0]):
        order = np.arange(len(ranked))
        order[ranked[[i, j]]] = ranked[[j, i]]
        yield order


def _regularized_inverse(scenario: Scenario, H: Array) -> Array:
    noise = mse.noise_variance(scenario, lighting.even_offset(scenario)).mean()
    amplitude = scenario.mean_offset / scenario.symbol_peak
    ridge = noise * H.shape[-2] / (scenario.symbol_variance * amplitude**2 * H.shape[-1])
    U, singular, Vt = np.linalg.svd(H, full_matrices=False)
    floor = (1e-12 * singular.max()) ** 2 or 1.0
    return (Vt.mT * (singular / (singular**2 + ridge + floor))[..., None, :]) @ U.mT
