"""The starting points that every peer gets."""

from itertools import islice

import numpy as np
from scipy.linalg import qr

# For NOMA: each stream's amplitude over that of the stream decoded before it.
_NOMA_RATIOS = (0.3, 0.1, 0.5)
# For rate splitting: the common stream's amplitude over the largest private one, in turn.
_COMMON_SIZES = (1, 4, 0.25)


def starts(problem, count):
    """(P, b) pairs that meet the lighting and the budget: the usual guesses, then random ones."""
    p, rng = problem, np.random.default_rng(0)
    N, private = p.shape[0], len(p.users.owners)
    guesses = list(islice(_guesses(p), count))
    guesses += [rng.standard_normal((N, private)) for _ in range(count - len(guesses))]
    filled = [_fill(p, _for_access(p, P, number)) for number, P in enumerate(guesses)]
    return [(p.within_budget(P), b) for P, b in filled]


def _for_access(p, P, number):
    """A guess for the private streams, adapted to the link."""
    users = p.users
    if p.link == "uplink":
        return np.diag(P.diagonal())
    if users.access == "noma":  # no negative entry, and amplitudes that fall along the order
        ratio = _NOMA_RATIOS[number % len(_NOMA_RATIOS)]
        return np.abs(P) / (np.abs(P).sum(0) + 1e-300) * ratio ** users.places[users.owners]
    if users.has_common:  # a common stream of zero would be a saddle point
        size = _COMMON_SIZES[number % len(_COMMON_SIZES)] * np.abs(P).max()
        return np.column_stack([P, np.full(len(P), size)])
    return P


def _fill(p, P):
    """The largest multiple of P that the lighting allows, with its offsets."""
    room = p.headroom(p.even)
    P = P * (room > 0)[:, None]
    swing, room = np.abs(P).sum(1), np.where(room > 0, room, 1)
    if not p.stock:
        return P / ((swing / room).max() or 1), p.even
    mean = (p.member @ swing / p.member.sum(1)) @ p.member  # over each colour
    load = (mean / room).max() or 1
    return P / load, p.even + (swing - mean) / load


def _strongest_modes(p):
    """A row for each private stream of a downlink: the strongest modes of its user's detectors."""
    modes = []
    for rows, count in zip(p.users.rows, np.bincount(p.users.owners), strict=True):
        H = p.H[list(rows)]
        modes += list(np.linalg.svd(H)[0].T[:count] @ H)
    return np.array([-mode if mode.sum() < 0 else mode for mode in modes])


def _guesses(p):
    H, N, K = p.H, p.shape[0], len(p.users.owners)
    if p.link == "uplink":
        yield np.eye(K)
        yield np.diag(1 / (1 + np.linalg.norm(H, axis=0)))
        return
    if p.link == "p2p":  # an LED for each stream, then the channel's modes
        yield np.eye(N)[:, qr(H, mode="r", pivoting=True)[1][:K]]
        yield np.linalg.svd(H, full_matrices=False)[2][:K].T
        H = H[qr(H.T, mode="r", pivoting=True)[1][:K]]
    else:
        H = _strongest_modes(p)
    if p.users.access == "noma":
        yield from [np.ones((N, K))] * len(_NOMA_RATIOS)
    ridge = K / N * (1 + p.shot * np.abs(H) @ p.even).mean()

    def inverse(H, ridge):
        P = np.linalg.solve(H @ H.T + ridge * np.eye(K), H).T
        # A sum rate wants the light shared equally, and the other goals the SINR.
        return P / (np.abs(P).sum(0) + 1e-300) if p.rate and not p.worst else P

    yield inverse(H, ridge)
    yield inverse(H, 30 * ridge)
    yield H.T
    yield (H * (H.max(0) == H)).T + 0.01 * H.T  # each LED serves its nearest detector
    if p.link == "downlink" and p.scenario.goal == "sum_rate" and not p.rate_floor.any():
        # Give up the users who are hardest to separate.
        order = qr(H.T, mode="r", pivoting=True)[1]
        for served in range(K - 1, max(K - 4, 0), -1):
            yield inverse(H * np.isin(np.arange(K), order[:served])[:, None], ridge)
