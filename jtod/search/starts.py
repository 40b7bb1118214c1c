"""Starting precoders. Only their direction matters: each local method makes them feasible.

A precoder has the shape (emitters, streams), and a stack of them (count, emitters, streams). A
*user set* says which users are served, as a boolean array over the users' own streams.
"""

from collections.abc import Iterator
from itertools import chain, combinations, islice

import numpy as np

from jtod.inputs.checks import Array
from jtod.linalg import RELATIVE_RIDGE, diagonal_view, independent_rows, is_well_conditioned
from jtod.model import lighting
from jtod.model.design import Design, goal_parameters
from jtod.model.metrics import mse
from jtod.model.metrics.goals import GOALS, members
from jtod.model.scenario import Scenario
from jtod.search import tuning

_DEAD_AMPLITUDE = 1e-6  # of the largest entry: a column below this is zero to solver accuracy


_RANK_TOLERANCE = 1e-12  # relative: smaller singular values are rounding, and are not inverted


def initial(scenario: Scenario, count: int, rng: np.random.Generator) -> Array:
    """A stack of `count` precoders: the structured ones first, and then random ones."""
    chosen = list(islice(structured(scenario), count))
    rest = random(scenario, count - len(chosen), rng)
    return np.concatenate([np.reshape(chosen, (-1, *rest.shape[1:])), rest])


def structured(scenario: Scenario) -> Iterator[Array]:
    """Precoders that follow from the channel, the most promising first."""
    H = scenario.usable_channel
    K = scenario.stream_count
    layout = scenario.layout
    if layout.has_separate_senders:
        yield np.eye(K)  # equal amplitudes
        strength = np.linalg.norm(H, axis=0)
        yield np.diag(np.divide(1, strength, out=np.zeros(K), where=strength > 0))  # equal signals
        return
    if layout.has_time_slots:
        yield from _for_time_slots(scenario)
        return
    if layout.is_point_to_point:
        yield independent_rows(H.T, K).T  # one emitter for each stream
    stream_channel = _stream_channel(scenario)
    if layout.has_repeated_decodings and layout.common is None:
        yield _superposed(scenario, np.abs(stream_channel.T[None]), np.array([tuning.NOMA_DECAY]))[
            0
        ]
    yield _with_other_streams(scenario, _regularized_inverse(scenario, stream_channel))
    # Each emitter serves the detector that depends on it most, and each detector gets its best one.
    relative_gain = np.abs(stream_channel)
    relative_gain /= np.maximum(relative_gain.max(1, keepdims=True), 1e-300)
    is_assigned = (relative_gain == relative_gain.max(0)) | (relative_gain == 1)
    yield _with_other_streams(scenario, (relative_gain * is_assigned).T)
    if layout.is_point_to_point:
        yield np.linalg.svd(H, full_matrices=False)[2][:K].T  # the right singular vectors


def _for_time_slots(scenario: Scenario) -> Iterator[Array]:
    """Every emitter at its full swing in each slot; then with the light drawn towards each user."""
    layout, gains = scenario.layout, _stream_channel(scenario).T
    own = np.where(layout.private.sum(1)[layout.owners] == 1, 1, gains) + 1e-300
    full = own / (np.abs(own) @ layout.slots.T)[:, layout.owners]
    if scenario.offset is not None:
        yield full * lighting.even_offset(scenario)[:, None]
        return
    yield full
    for strength in layout.private @ np.abs(gains.T):
        yield full * (strength / (strength.max() + 1e-300))[:, None] ** tuning.FOCUS


def without_common_stream(scenario: Scenario) -> list[Array]:
    """The structured precoders with a common stream of zero, which a descent leaves at zero."""
    is_kept = np.arange(scenario.stream_count) != scenario.layout.common
    return [P * is_kept for P in structured(scenario)]


def for_user_sets(scenario: Scenario, support: np.ndarray, user_sets: np.ndarray) -> Array:
    """A precoder for each row of `user_sets`, (count, streams), with zeros for the other users.

    A zero column has a zero gradient, so each descent keeps to its user set.
    """
    if scenario.layout.has_separate_senders:
        return user_sets[:, None, :] * np.eye(scenario.stream_count)
    served_channels = user_sets[:, :, None] * _stream_channel(scenario)
    if is_masked(scenario, support):
        return _with_other_streams(scenario, _masked_inverse(scenario, support, served_channels))
    inverses = _regularized_inverse(scenario, served_channels) * user_sets[:, None, :]
    return _with_other_streams(scenario, inverses)


def promising_sets(scenario: Scenario, support: np.ndarray) -> np.ndarray:
    """User sets in the order of the goal at their starting precoders, by a beam search.

    The sets grow by one user at a time, until the goal no longer improves.
    """
    s, layout = scenario, scenario.layout
    goal, parameters = GOALS[s.goal], goal_parameters(s)
    single_users = np.eye(layout.private_count, dtype=bool)
    width = min(
        tuning.BEAM_WIDTH, max(1, tuning.BEAM_ENTRIES // (len(single_users) * support.size))
    )
    beam = np.zeros_like(single_users[:1])
    found, costs = beam[:0], np.empty(0)
    while not beam.all():
        grown = np.unique((beam[:, None] | single_users)[~beam], axis=0)
        P, b = lighting.scale_to_power(s, for_user_sets(s, support, grown) * support)
        stream_mse = layout.worst(mse.wiener(s.nominal, P, b).mse) + mse.negligible(s)
        scores = goal.score(parameters, stream_mse).value @ members(layout, goal.metric).T
        new_costs = goal.sign * goal.value(parameters.weights, scores)
        if new_costs.min() >= costs.min(initial=np.inf):
            break
        kept = np.argsort(new_costs)[:width]
        beam = grown[kept]
        found, costs = np.vstack([found, beam]), np.append(costs, new_costs[kept])
    return found[np.argsort(costs)]


def is_overloaded(scenario: Scenario) -> bool:
    """Whether there are more users than emitters or detectors, so that interference must remain.

    Such a link has many local optima.
    """
    return scenario.layout.private_count > min(scenario.channel.shape)


def is_masked(scenario: Scenario, support: np.ndarray) -> bool:
    """Whether a mask leaves some downlink stream too few emitters to cancel its interference."""
    layout = scenario.layout
    fewest = support[:, : layout.private_count].sum(0).min()
    return bool(layout.has_separate_receivers and fewest < min(layout.private_count, len(support)))


def has_wide_receivers(scenario: Scenario) -> bool:
    """Whether it is a downlink on which some user has several detectors."""
    return scenario.layout.has_separate_receivers and scenario.layout.most_rows > 1


def has_unequal_streams(scenario: Scenario) -> bool:
    """Whether the order of a point-to-point precoder's columns changes the goal."""
    weights = scenario.weights
    is_weighted = weights is not None and bool(np.ptp(np.asarray(weights)))
    return is_weighted and scenario.layout.is_point_to_point


def best_order(design: Design) -> Array:
    """The precoder of a weighted point-to-point design, with its columns in the best order.

    The stream with the largest weight gets the column with the lowest MSE. For the least weighted
    rate it is the reverse, since there the stream with the smallest weight needs the highest rate.
    """
    goal = GOALS[design.scenario.goal]
    weights = np.asarray(design.scenario.weights)
    streams_by_need = np.argsort(weights if goal.worst and goal.maximized else -weights)
    P = np.empty_like(design.precoder)
    P[:, streams_by_need] = design.precoder[:, np.argsort(design.stream_mse)]
    return P


def exchanges(design: Design) -> Iterator[Array]:
    """Precoders in which streams of `design` exchange their roles, which no descent achieves.

    Two streams swap their columns, those of similar MSE first. That is for links on which a column
    can suit several streams: point to point with weights, and where users have several detectors.
    """
    s, layout = design.scenario, design.scenario.layout
    if layout.has_separate_senders:
        if is_overloaded(s):
            yield from _amplitude_exchanges(design)
    elif has_unequal_streams(s) or (has_wide_receivers(s) and not layout.has_time_slots):
        # Streams of the same kind can swap their columns with no effect.
        kinds = np.asarray(s.weights) if layout.is_point_to_point else layout.owners
        for order in _swaps(np.argsort(design.stream_mse[: layout.private_count]), s.stream_count):
            if (kinds[order] != kinds).any():
                yield design.precoder[:, order]


def _amplitude_exchanges(design: Design) -> Iterator[Array]:
    """Turn one uplink user fully on or nearly off; then swap a strong user and a weak one."""
    amplitudes = np.abs(design.precoder.diagonal())
    largest = amplitudes.max()
    amplitudes = np.maximum(amplitudes, tuning.WEAK_AMPLITUDE * largest)
    is_strong = amplitudes > tuning.STRONG_AMPLITUDE * largest
    opposite = np.where(is_strong, tuning.WEAK_AMPLITUDE * largest, largest)
    for is_changed in np.eye(len(amplitudes), dtype=bool):
        yield np.diag(np.where(is_changed, opposite, amplitudes))
    for order in _swaps(np.argsort(amplitudes), len(amplitudes)):
        if (is_strong[order] != is_strong).any():
            yield np.diag(amplitudes[order])


def sets_without_one_user(scenario: Scenario) -> Iterator[np.ndarray]:
    """The user sets of all users but one, leaving out first those whose zero forcing costs most."""
    count = scenario.layout.private_count
    if count == 1:
        return
    inverse = np.linalg.pinv(_stream_channel(scenario))
    for k in np.argsort(-np.abs(inverse).sum(0)):
        yield np.arange(count) != k


def neighboring_sets(is_served: np.ndarray) -> Iterator[np.ndarray]:
    """The non-empty user sets with one user more or fewer, and then with one user replaced."""
    single_users = np.eye(len(is_served), dtype=bool)
    pairs = (old | new for old in single_users[is_served] for new in single_users[~is_served])
    return filter(np.any, (is_served ^ toggled for toggled in chain(single_users, pairs)))


def random(scenario: Scenario, count: int, rng: np.random.Generator) -> Array:
    """A stack of `count` random precoders with the link's structure."""
    gaussian = rng.standard_normal((count, scenario.emitter_count, scenario.stream_count))
    if scenario.layout.has_time_slots:  # a user's only stream is best without negative entries
        return np.abs(gaussian) if scenario.layout.is_one_stream_per_user else gaussian
    if scenario.layout.has_separate_receivers and count:
        return _random_downlink(scenario, gaussian, rng)
    if scenario.layout.has_separate_senders:
        return _random_uplink(scenario, gaussian, rng)
    N, K = gaussian.shape[1:]
    if K == N and count > 1 and is_well_conditioned(scenario.channel):
        # The optimum is then near a permutation. Gaussian starts are slow to reach it, but they
        # find the exceptions, so every second one is kept.
        permutations = np.eye(N)[rng.random((count // 2, N)).argsort()]
        gaussian[1::2] = permutations + tuning.PERMUTATION_NOISE * gaussian[1::2]
    return gaussian


def _random_downlink(scenario: Scenario, gaussian: Array, rng: np.random.Generator) -> Array:
    """Replace some of the `gaussian` precoders by channel inverses with random user weights.

    A Gaussian precoder causes mostly interference, so two of every three are replaced. On an
    overloaded link the channel has no inverse, and only one of every three is.
    """
    layout = scenario.layout
    count = len(gaussian)
    gaussian, other_streams = np.split(gaussian, [layout.private_count], -1)
    weights = 10 ** rng.uniform(*tuning.USER_WEIGHT_EXPONENTS, (count, layout.private_count, 1))
    if layout.most_rows == 1:
        channel = _stream_channel(scenario)
    else:  # the local optima differ in how a user combines its detectors
        combiners = rng.standard_normal((count, layout.private_count, len(scenario.channel)))
        combiners *= layout.detectors[: layout.private_count]
        combiners /= np.linalg.norm(combiners, axis=-1, keepdims=True)
        channel = combiners @ scenario.usable_channel
    inverses = _regularized_inverse(scenario, weights * channel)
    inverses /= np.abs(inverses).sum(1, keepdims=True) + 1e-300
    inverses += (
        tuning.MAX_INVERSE_NOISE * gaussian / scenario.emitter_count * rng.random((count, 1, 1))
    )
    inverses *= weights.mT**tuning.COLUMN_WEIGHT_POWER
    inverses_in_three = 1 if is_overloaded(scenario) else 2
    is_replaced = np.arange(count) % 3 < inverses_in_three
    private = np.where(is_replaced[:, None, None], inverses, gaussian)
    if layout.is_linear:
        return private
    if layout.common is not None:  # every user must hear it, so it has no negative entry
        amplitude = 10 ** rng.uniform(*tuning.COMMON_EXPONENTS, (count, 1))
        other_streams[..., 0] = amplitude * np.abs(other_streams[..., 0])
    P = np.concatenate([private, other_streams * np.abs(private).mean((1, 2), keepdims=True)], -1)
    if layout.has_repeated_decodings and layout.common is None:
        decay = 10 ** rng.uniform(*tuning.NOMA_DECAY_EXPONENTS, count)
        is_superposed = np.arange(count) % 4 < 3  # the other starts keep some nulling
        return np.where(
            is_superposed[:, None, None], _superposed(scenario, np.abs(gaussian), decay), P
        )
    return P


def _stream_channel(scenario: Scenario) -> Array:
    """A row of gains for each of the users' own streams, as if it had one detector."""
    layout, H = scenario.layout, scenario.usable_channel
    if layout.has_separate_senders:
        return H.T
    if layout.is_point_to_point:
        return independent_rows(H, scenario.stream_count) @ H
    return H if layout.is_paper_downlink else scenario.layout.combiners(H) @ H


def _with_other_streams(scenario: Scenario, private: Array) -> Array:
    """Add columns for a common stream and for noise. At zero, they would have no gradient."""
    layout = scenario.layout
    shape = scenario.emitter_count, scenario.stream_count - layout.private_count
    if not shape[1]:
        return private
    others = tuning.NOISE_AMPLITUDE * np.random.default_rng(0).standard_normal(shape)
    if layout.common is not None:
        others[:, 0] = 1
    size = np.abs(private).sum(-1).mean(-1)[..., None, None]
    return np.concatenate([private, size * others], -1)


def _superposed(scenario: Scenario, directions: Array, decay: Array) -> Array:
    """NOMA precoders, whose amplitudes fall geometrically along the decoding order.

    `directions` is (count, emitters, the users' own streams), and `decay` is (count,).
    """
    layout = scenario.layout
    # The first decoded hears the most.
    heard_counts = np.array([len(one.heard) for one in layout.decodings[: layout.private_count]])
    place = np.unique(-heard_counts, return_inverse=True)[1]
    if layout.user_count >= tuning.CROWD:
        place = place * tuning.NOMA_DECAY_STEPS / place.max()
    directions = directions / (directions.sum(1, keepdims=True) + 1e-300)
    return _with_other_streams(scenario, directions * decay[:, None, None] ** place)


def _random_uplink(scenario: Scenario, gaussian: Array, rng: np.random.Generator) -> Array:
    """Diagonal precoders. On an overloaded link, no more users are strong than it has detectors."""
    amplitudes = gaussian
    if is_overloaded(scenario):
        strong_count = rng.integers(1, len(scenario.channel) + 1, (len(gaussian), 1, 1))
        random_rank = gaussian[:, :1].argsort()
        amplitudes = np.where(
            random_rank < strong_count, 1, tuning.WEAK_AMPLITUDE * np.abs(gaussian)
        )
    return amplitudes * np.eye(scenario.stream_count)


def perturbed(scenario: Scenario, P: Array, count: int, rng: np.random.Generator) -> Array:
    """A stack of `count` neighbours of `P` that may lead to other local optima.

    Each has noise added, and some of its columns replaced by random ones or turned down.
    """
    K = scenario.stream_count
    mean_entry = np.abs(P).sum() / P.size or 1.0
    random_precoders = random(scenario, count, rng) * mean_entry
    if scenario.layout.has_separate_senders:  # the mean counted the zeros off the diagonal
        random_precoders *= K
    noise_level = 10 ** rng.uniform(*tuning.NOISE_EXPONENTS, (count, 1, 1))

    # About one of the dead streams is redrawn in each start, and the other dead ones stay down.
    is_dead = np.abs(P).sum(0) < _DEAD_AMPLITUDE * np.abs(P).max()
    dead_chance = min(tuning.MAX_REDRAW_CHANCE, 1 / max(is_dead.sum(), 1))
    live_chance = min(tuning.MAX_REDRAW_CHANCE, tuning.REDRAWN_STREAMS / K)
    is_redrawn = rng.random((count, 1, K)) < np.where(is_dead, dead_chance, live_chance)
    is_dropped = (rng.random((count, 1, K)) < tuning.DROPPED_STREAMS / K) | is_dead

    kept = (P + noise_level * random_precoders) * np.where(is_dropped, tuning.DROPPED_AMPLITUDE, 1)
    return np.where(is_redrawn, tuning.REDRAWN_AMPLITUDE * random_precoders, kept)


def _swaps(ranking: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """The permutations of `count` streams that swap two in `ranking`, the nearest there first."""
    for i, j in sorted(combinations(range(len(ranking)), 2), key=lambda pair: pair[1] - pair[0]):
        order = np.arange(count)
        order[ranking[[i, j]]] = ranking[[j, i]]
        yield order


def _ridge(scenario: Scenario, stream_count: int, emitter_count: int) -> float:
    """The noise of all the streams over the signal power of all the emitters."""
    noise = mse.noise_variance(scenario.nominal, lighting.even_offset(scenario)).mean()
    amplitude = scenario.mean_offset / scenario.symbol_peak
    return float(noise * stream_count / (scenario.symbol_variance * amplitude**2 * emitter_count))


def _regularized_inverse(scenario: Scenario, H: Array) -> Array:
    """Regularised zero forcing, Hᵀ (H Hᵀ + ridge I)⁻¹, for `H` of (..., streams, emitters)."""
    ridge = _ridge(scenario, *H.shape[-2:])
    U, singular, Vt = np.linalg.svd(H, full_matrices=False)
    rounding = (_RANK_TOLERANCE * singular.max()) ** 2 or 1.0  # any number will do for H = 0
    return (Vt.mT * (singular / (singular**2 + ridge + rounding))[..., None, :]) @ U.mT


def _masked_inverse(scenario: Scenario, support: np.ndarray, H: Array) -> Array:
    """The same with each column on its own emitters, and as strong as the busiest of them allows.

    With one emitter for each stream, that switches each emitter fully on or off.
    """
    allowed = support[:, : H.shape[1]].T
    streams = np.arange(len(allowed))[:, None]
    emitters = np.argsort(~allowed, axis=1, kind="stable")[:, : allowed.sum(1).max()]
    is_used = allowed[streams, emitters]  # the others are padding
    gram = (H.mT @ H)[:, emitters[:, :, None], emitters[:, None]]
    gram *= is_used[:, :, None] & is_used[:, None]
    diagonal_view(gram)[...] += _ridge(scenario, *allowed.shape) + (
        RELATIVE_RIDGE * gram.max() or 1
    )
    columns = np.zeros(H.shape)
    own_gains = H[:, streams, emitters] * is_used
    columns[:, streams, emitters] = np.linalg.solve(gram, own_gains[..., None])[..., 0]
    columns /= np.abs(columns).max(-1, keepdims=True) + 1e-300
    load = np.abs(columns).sum(1, keepdims=True)
    return (columns / np.maximum((load * allowed).max(-1, keepdims=True), 1)).mT
