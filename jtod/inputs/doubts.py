"""Warnings about input that is valid, but may not be what was meant."""

import inspect
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise

from jtod.errors import InputWarning

_GIVEN: ContextVar[Sequence[str]] = ContextVar("given", default=())
_NUMBER = re.compile(r"((?:(?<!\w)-)?\d+(?:\.\d+)?)")


def warn(messages: Iterable[str]) -> None:
    """Issue each message as an `InputWarning`, at the user's line that called jtod."""
    for message in messages:
        if message not in _GIVEN.get():
            warnings.warn(message, InputWarning, stacklevel=_depth_in_jtod())


@contextmanager
def already_given(messages: Sequence[str]) -> Iterator[None]:
    """Keep `warn` from repeating these messages within the block."""
    token = _GIVEN.set(messages)
    try:
        yield
    finally:
        _GIVEN.reset(token)


def about_order(noun: str, labels: Iterable[object]) -> Iterator[str]:
    """A message if numbered labels were sorted as text, as in LED1, LED10, LED2."""
    names = [name for name in map(str, labels) if name]
    if names not in (sorted(names), sorted(names, key=str.lower)):
        return
    for first, second in pairwise(names):
        words, numbers = zip(*map(_words_and_numbers, (first, second)), strict=True)
        if words[0][0] == words[1][0] and numbers[0] > numbers[1] and numbers[1]:
            yield (
                f"the {noun} are in alphabetical order, with {first[:30]!r} before"
                f" {second[:30]!r}, and jtod numbers them as they stand: sort them by number"
            )
            return


def _words_and_numbers(name: str) -> tuple[list[str], list[float]]:
    parts = _NUMBER.split(name.lower())
    return parts[::2], list(map(float, parts[1::2]))


def _depth_in_jtod() -> int:
    """The `stacklevel`, for the caller of this function, of the first frame outside jtod."""
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("jtod."):
        frame, depth = frame.f_back, depth + 1
    return depth
