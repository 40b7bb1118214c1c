"""Who decodes what, worked out from a scenario's keys, and each decoding's Wiener filter.

Channel samples are stacked as further rows of the channel, and each repeats the list of decodings.
So every array below has a row for each decoding of the first sample, then of the second, and so on.
"""

from typing import NamedTuple

import numpy as np


class Decoding(NamedTuple):
    rows: tuple  # of the channel
    stream: int
    heard: tuple  # the streams that are not yet cancelled, with `stream` among them


def key(scenario, name, default=None):
    """A key of the scenario. Older releases of jtod lack some, and are measured too."""
    value = getattr(scenario, name, None)
    return default if value is None else value


class Users:
    """The users of a scenario. Where one receiver decodes all streams, each stream is a user.

    `rows` has each user's rows of the channel, and `owners` the user of each private stream.
    """

    def __init__(self, s):
        self.access, rows = key(s, "access", "linear"), np.arange(len(s.channel))
        if s.link == "downlink":
            sizes = key(s, "detectors_per_user", 1)
            sizes = sizes if np.ndim(sizes) else [sizes] * (len(rows) // sizes)
            self.rows = [tuple(group) for group in np.split(rows, np.cumsum(sizes)[:-1])]
        else:
            self.rows = [tuple(rows)] * s.stream_count
        self.count = len(self.rows)
        self.owners = np.repeat(np.arange(self.count), key(s, "streams_per_user", 1))
        self.has_common = self.access == "rate-splitting"
        self.stream_count = len(self.owners) + self.has_common
        strength = [np.linalg.norm(s.channel[list(group)]) for group in self.rows]
        order = key(s, "decoding_order", np.argsort(strength, kind="stable"))
        self.places = np.argsort(order)  # of each user in NOMA's order

    def decodings(self):
        private, found = tuple(range(len(self.owners))), []
        for stream, owner in enumerate(self.owners):
            decoders, heard = [owner], private
            if self.access == "noma":
                decoders = np.flatnonzero(self.places >= self.places[owner])
                heard = tuple(j for j in private if self.owners[j] in decoders)
            found += [Decoding(self.rows[user], stream, heard) for user in decoders]
        if self.has_common:
            common = len(private)
            found += [Decoding(rows, common, (*private, common)) for rows in self.rows]
        return found


class Receivers:
    """The Wiener filters g of some decodings, on a stack of channels with noise 1 + shot H b."""

    def __init__(self, decodings, samples, shot, stream_count):
        count, height, emitters = samples.shape
        self.H, self.shot = samples.reshape(-1, emitters), shot
        self.decodings = [
            Decoding(tuple(sample * height + row for row in rows), stream, heard)
            for sample in range(count)
            for rows, stream, heard in decodings
        ]
        self.identity = np.eye(stream_count)
        streams = np.array([decoding.stream for decoding in self.decodings])
        self.wanted = self.identity[streams]
        self.heard = np.array([self.identity[list(d.heard)].sum(0) for d in self.decodings])
        self.width = max(len(decoding.rows) for decoding in decodings)

        # Decodings with the same rows and the same streams heard form a stage: one inverse serves.
        stages = {}
        stage_of = np.array(
            [stages.setdefault((d.rows, d.heard), len(stages)) for d in self.decodings]
        )
        self.stage_gains = np.zeros((len(stages), self.width, emitters))
        self.stage_heard = np.zeros((len(stages), 1, stream_count))
        for (rows, heard), stage in stages.items():
            self.stage_gains[stage, : len(rows)] = self.H[list(rows)]
            self.stage_heard[stage, 0, list(heard)] = 1
        self.first_row = self.stage_gains[stage_of, 0]
        # Where each decoding is in an array by stage and stream. One stage needs no slow indexing.
        self.own = 0 if len(stages) == 1 and len(decodings) == stream_count else (stage_of, streams)

    def __call__(self, P, b):
        """Each decoding's error and residual g H P - e, and a function for g H, g² H and ‖g‖².

        The residual is zero for the streams that the decoding does not hear.
        """
        return self._one_detector(P, b) if self.width == 1 else self._several_detectors(P, b)

    def _one_detector(self, P, b):
        H = self.first_row
        A, noise = H @ P * self.heard, 1 + self.shot * (H @ b)
        g = np.vecdot(A, self.wanted) / (np.vecdot(A, A) + noise)
        column, square = g[:, None], g * g
        R = column * A - self.wanted

        def products():
            response = column * H
            return response, column * response, square

        return np.vecdot(R, R) + square * noise, R, products

    def _several_detectors(self, P, b):
        H, own = self.stage_gains, self.own
        A, noise = H @ P * self.stage_heard, 1 + self.shot * (H @ b)
        weighted = A.mT / noise[:, None]
        E = np.linalg.inv(self.identity + weighted @ A)  # the error covariance

        def products():
            G = E @ weighted
            square = G * G
            return (G @ H)[own], (square @ H)[own], square.sum(-1)[own]

        return np.vecdot(E[own], self.wanted), -E[own], products
