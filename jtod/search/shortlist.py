"""A downlink on which only some users get streams of their own, while all users still decode.

The other users' columns of P are zero, and are left out together with their decodings. So a
precoder has the same rates here as on the whole link, and is far cheaper to score and to improve.
"""

from collections.abc import Iterable

import numpy as np

from jtod.inputs.checks import Array
from jtod.inputs.values import fields
from jtod.model.decoding.layout import Decoding, Layout
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.model.task import Point


class Shortlist:
    """Some `users` of the `whole` scenario, counted from 0. Its goal must be over the users.

    Attributes:
        users: Those users, in rising order.
        columns: The columns of the whole precoder that are kept.
        scenario: The link with those columns. Its keys do not describe its layout, so it must not
            be copied by `replace`, or reach the caller of `solve`.
    """

    def __init__(self, whole: Scenario, users: Iterable[int]) -> None:
        self._whole = whole
        self.users = sorted(users)
        owners = whole.layout.owners
        self.columns = np.flatnonzero(np.isin(owners, self.users) | (owners < 0))
        weights = np.asarray(1.0 if whole.weights is None else whole.weights)
        self.scenario = object.__new__(Scenario)
        vars(self.scenario).update(
            fields(whole),
            weights=np.broadcast_to(weights, whole.user_count)[self.users],
            layout=self._layout(),
            channel=whole.channel,
            sample_gains=whole.sample_gains,
        )

    def value(self, P: Array, b: Array) -> float:
        """The goal's value for a whole precoder, whose other columns are taken as zero."""
        return Point(P[:, self.columns], b, {}).design(self.scenario).objective

    def whole_point(self, design: Design) -> Point:
        """A design for `scenario` as a point of the whole link."""
        P = np.zeros((self._whole.emitter_count, self._whole.stream_count))
        P[:, self.columns] = design.precoder
        return Point(P, design.offset, {})

    def _layout(self) -> Layout:
        """The layout with the shortlist's users numbered first, and only the kept streams."""
        whole = self._whole.layout
        others = sorted(set(range(len(whole.receivers))).difference(self.users))
        user_number = {user: i for i, user in enumerate(self.users + others)}
        stream_number = {stream: j for j, stream in enumerate(self.columns.tolist())}
        decodings = [
            Decoding(
                user_number[user],
                stream_number[stream],
                tuple(j for old, j in stream_number.items() if old in heard),
            )
            for user, stream, heard in whole.decodings
            if stream in stream_number
        ]
        return Layout(
            [whole.receivers[user] for user in user_number],
            np.array([user_number.get(owner, owner) for owner in whole.owners[self.columns]]),
            decodings,
            has_separate_receivers=True,
            residual=whole.residual,
        )
