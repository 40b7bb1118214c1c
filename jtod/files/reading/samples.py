"""Read a stack of channel samples from a NumPy, MATLAB or HDF5 file."""

import numpy as np

from jtod import limits
from jtod.errors import InputError
from jtod.files import disk
from jtod.files.reading import contents
from jtod.files.reading.cells import Sheet
from jtod.files.reading.options import Options, note
from jtod.inputs import checks
from jtod.inputs.checks import Array


def read_samples(
    source: disk.PathLike,
    *,
    variable: str | None = None,
    axis: str | None = None,
    transpose: bool | None = None,
    scale: float | None = None,
) -> Array:
    """The stack in a file, with the samples first. The scenario checks it against its gains.

    The options are the keys `samples_variable`, `samples_axis` and so on of a problem file.
    """
    if axis is not None:
        checks.choice("samples_axis", axis, ("first", "last"))
    if not isinstance(transpose, bool | None):
        raise InputError(f"samples_transpose must be true or false, not {transpose!r:.60}")
    factor = 1.0 if scale is None else checks.positive("samples_scale", scale)
    path = disk.as_path(source)
    [(found, is_matlab)] = contents.of_files([path], Options())
    with disk.naming(path):
        stack = _chosen_stack(found, variable, is_matlab)
        # Only a cube fits the same gains in both ways. NumPy's custom is ours, but MATLAB's is not.
        if axis is None and is_matlab and len(stack) > 1 and len(set(stack.shape)) == 1:
            raise InputError(
                f"in a stack of shape {stack.shape} either end may list the samples:"
                ' set samples_axis = "last", as is usual in MATLAB, or "first"'
            )
        if axis == "last":
            stack = np.moveaxis(stack, -1, 0)
        if transpose:
            stack = stack.swapaxes(1, 2)
        limits.check_samples(len(stack), stack.shape[1] * stack.shape[2])
        note(f"samples: {len(stack)}, along the {axis or 'first'} axis")
        with np.errstate(over="ignore"):  # what is not finite is refused, by name
            return checks.array("samples", stack.astype(float) * factor)


def _chosen_stack(found: contents.Contents, variable: str | None, is_matlab: bool) -> np.ndarray:
    """The array that `variable` names, or else the only one with three axes."""
    stacks = {name: value for name, value in found.items() if getattr(value, "ndim", 0) == 3}
    candidates = stacks if stacks and variable is None else found
    name = contents.choose(candidates, variable, "samples_variable")
    value = found[name]
    if isinstance(value, Sheet):
        raise InputError("samples must be an array in a .npy, .npz or .mat file, not a table")
    what = repr(name) if name else "the array"
    stack = contents.real(value, what)
    if is_matlab and stack.ndim == 2:  # MATLAB drops a last axis of length 1
        stack = stack[..., None]
    if stack.ndim != 3:
        raise InputError(
            f"{what} must have three axes, for the samples, the detectors and the LEDs,"
            f" not the shape {stack.shape}"
        )
    return stack
