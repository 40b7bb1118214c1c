"""A subexpression on a `Tape`: an array of linear functions of the tape's slots."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jtod.formulas.internals import numeric
from jtod.inputs.checks import Array

_MOST_TERMS = 5_000_000  # of one form, which then takes 80 MB


class NotSmooth(Exception):
    """The formulas cannot be recorded on a tape, or not in a form that suits the fast path."""


class Form(NamedTuple):
    """Entry i is Σ_t coefficients[i, t] · slot[slots[i, t]]. Both are (*shape, terms)."""

    slots: np.ndarray
    coefficients: Array

    @classmethod
    def of_slots(cls, slots: np.ndarray) -> "Form":
        """The slots themselves."""
        return cls(slots[..., None], np.ones((*slots.shape, 1)))

    @classmethod
    def constant(cls, value: Any) -> "Form":
        """A multiple of slot 0, which holds the number one."""
        value = np.asarray(value, float)[..., None]
        return cls(np.zeros(value.shape, int), value)

    @classmethod
    def joined(cls, forms: Sequence["Form"]) -> "Form":
        """The entries of all the forms, end to end in one vector."""
        sizes = [form.slots.size // form.slots.shape[-1] for form in forms]
        shape = sum(sizes), max(form.slots.shape[-1] for form in forms)
        _check_terms(shape)
        result = cls(np.zeros(shape, int), np.zeros(shape))
        for form, size, end in zip(forms, sizes, np.cumsum(sizes), strict=True):
            for whole, part in zip(result, form, strict=True):
                whole[end - size : end, : part.shape[-1]] = part.reshape(size, part.shape[-1])
        return result

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the expression."""
        return self.slots.shape[:-1]

    def broadcast(self, shape: tuple[int, ...]) -> "Form":
        """The form, repeated to this shape by NumPy's rules."""
        if shape == self.shape:
            return self
        _check_terms(shape + self.slots.shape[-1:])
        return Form._make(np.broadcast_to(part, shape + part.shape[-1:]) for part in self)

    def reshaped(self, shape: tuple[int, ...]) -> "Form":
        """The same entries, in C order."""
        return Form._make(part.reshape(*shape, part.shape[-1]) for part in self)

    def taken(self, which: Any) -> "Form":
        """These entries along the first axis."""
        return Form._make(part[which] for part in self)

    def __sub__(self, other: "Form") -> "Form":
        return added([self, other.scaled(-1)], self.shape)

    def scaled(self, factor: Any) -> "Form":
        """The form times a constant, entry by entry."""
        slots, coefficients = self.broadcast(np.broadcast_shapes(self.shape, np.shape(factor)))
        return Form(slots, coefficients * np.asarray(factor)[..., None])

    def along(self, axis: Any) -> "Form":
        """The form with one axis, a tuple of them or for None all, made into one last axis."""
        axes = np.arange(len(self.shape))[... if axis is None else np.atleast_1d(axis)]
        kept = len(self.shape) - len(axes)
        moved = Form._make(np.moveaxis(part, axes, kept + np.arange(len(axes))) for part in self)
        return moved.reshaped((*moved.shape[:kept], -1))

    def summed(self, axis: Any, shape: tuple[int, ...]) -> "Form":
        """The sum over the axes that `along` takes, in this `shape`."""
        return Form._make(part.reshape(*shape, -1) for part in self.along(axis))


def stacked(forms: Sequence[Form]) -> Form:
    """The forms, broadcast to one shape, along a new last axis."""
    shape = np.broadcast_shapes(*(form.shape for form in forms))
    entries = Form.joined([form.broadcast(shape) for form in forms])
    return entries.reshaped((len(forms), *shape)).along(0)


def added(forms: Sequence[Form], shape: tuple[int, ...]) -> Form:
    """The sum of the forms, each broadcast to this shape."""
    parts = zip(*(form.broadcast(shape) for form in forms), strict=True)
    return Form._make(np.concatenate(part, -1) for part in parts)


def selected(atom: Any, forms: Sequence[Form]) -> Form:
    """An atom that only copies entries is applied to their numbers. It fills in with the zeroth."""
    entries = Form.joined([Form.constant(0), *forms])
    sizes = [int(np.prod(form.shape)) for form in forms]
    numbers = np.split(1.0 + np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    arguments = [part.reshape(form.shape) for part, form in zip(numbers, forms, strict=True)]
    chosen = numeric(atom, arguments).astype(int)
    return Form._make(part[chosen] for part in entries)


def _check_terms(shape: tuple[int, ...]) -> None:
    if np.prod(shape) > _MOST_TERMS:
        raise NotSmooth
