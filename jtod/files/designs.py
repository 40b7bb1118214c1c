"""Saved designs, as JSON, NumPy .npz or MATLAB .mat."""

import dataclasses
import io
import json
from typing import Any

import numpy as np

from jtod.errors import InputError
from jtod.files import archives, disk
from jtod.inputs import checks
from jtod.inputs.values import plain
from jtod.model.design import Design
from jtod.model.scenario import Scenario
from jtod.optics.color import Color
from jtod.optics.room import Room

SUFFIXES = (".json", ".npz", ".mat")
FORMAT, VERSION = "jtod-design", 2

_MATRICES = ("precoder", "offset", "equalizer")
_FIGURES = ("mse", "stream_mse", "objective", "dimming", "sinr", "stream_rate", "rate")
_TEXT = "jtod_design"  # in .npz and .mat, the JSON of all but the matrices


def document(design: Design) -> dict[str, Any]:
    """Everything about a design, as plain Python."""
    names = [*_MATRICES, *_FIGURES, "warnings", *(f.name for f in dataclasses.fields(design))]
    if design.scenario.robust:
        names += ["worst_case_mse", "worst_stream_mse"]
    values = {name: plain(getattr(design, name)) for name in names}
    if design.scenario.color is not None:
        values["color"] = _color_figures(design.scenario.color, design.offset)
    return {"format": FORMAT, "format_version": VERSION, **values}


def _color_figures(color: Color, offset: checks.Array) -> dict[str, Any]:
    """What follows from the spectra, and the design's own colour."""
    names = ("crosstalk", "efficacy", "tristimulus", "target")
    figures = {name: getattr(color, name) for name in names}
    powers, point = offset.reshape(len(color.efficacy), -1).sum(1), color.chromaticity(offset)
    lit = np.isfinite(point).all()  # JSON has no NaN
    figures["shares"] = powers / (powers.sum() or 1)
    figures["chromaticity"] = point if lit else None
    aimed = lit and color.target is not None
    figures["distance"] = np.linalg.norm(point - figures["target"]) if aimed else None
    return plain(figures)


def save_design(design: Design, path: disk.PathLike) -> None:
    """Write the design atomically, in the format that the suffix names."""
    target, content = disk.check_writable(path, SUFFIXES), document(design)
    if target.suffix.lower() == ".json":
        return disk.write_bytes(target, (json.dumps(content) + "\n").encode())
    text = json.dumps({key: value for key, value in content.items() if key not in _MATRICES})
    arrays = {name: getattr(design, name) for name in (*_MATRICES, *_FIGURES)}
    arrays |= {"channel": design.scenario.channel, "format_version": VERSION, _TEXT: text}
    packed = io.BytesIO()
    if target.suffix.lower() == ".npz":
        np.savez_compressed(packed, **arrays)
    else:
        from scipy.io import savemat

        savemat(packed, arrays, oned_as="column", do_compression=True)
    disk.write_bytes(target, packed.getvalue())


def load_design(path: disk.PathLike) -> Design:
    """A design that `Design.save` or `jtod solve` wrote. Its figures are computed afresh."""
    source = disk.as_path(path)
    with disk.naming(source):
        data = disk.read_bytes(source)
        try:
            return _design(_content(data))
        except InputError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
            raise InputError(f"this is not a whole jtod design: {reason:.100}") from error


def _content(data: bytes) -> Any:
    if not data.startswith((b"PK", b"MATLAB")):
        return json.loads(disk.decode(data))
    arrays: dict[str, Any] = archives.npz(data) if data.startswith(b"PK") else archives.mat(data)
    matrices = {name: arrays[name] for name in _MATRICES}
    return {**json.loads(arrays[_TEXT].item()), **matrices, "offset": arrays["offset"].ravel()}


def _design(content: dict[str, Any]) -> Design:
    if content["format"] != FORMAT:
        raise InputError("this is not a jtod design")
    if (version := checks.integer("format_version", content["format_version"], 1)) > VERSION:
        raise InputError(f"format version {version} is newer than this jtod reads; upgrade jtod")
    content = {"own_objective": {}, "variables": {}, **content} if version < 2 else content
    values = {field.name: content[field.name] for field in dataclasses.fields(Design)}
    values["scenario"] = _scenario(content["scenario"], content.get("color"))
    for name in ("history", "history_seconds"):
        values[name] = np.array(values[name], dtype=float)
    for name in ("slacks", "prices", "variables"):
        values[name] = {key: np.array(value, dtype=float) for key, value in values[name].items()}
    return Design(**values)


def _color(values: dict[str, Any], figures: Any) -> Color:
    """It takes from the file all that needs the CIE's tables."""
    color = Color(**values)
    shapes = {"tristimulus": (3, color.crosstalk.shape[1]), "target": (2,)}
    for name in shapes if color.temperature else ["tristimulus"]:
        vars(color)[name] = checks.array(name, figures[name]).reshape(shapes[name])
    return color


def _scenario(values: dict[str, Any], color_figures: Any) -> Scenario:
    if values.get("color") is not None:
        values = {**values, "color": _color(values["color"], color_figures)}
    if values["room"] is None:
        return Scenario(**values)
    room = Room(**values["room"])
    # The design belongs to the gains that it was made for, whatever the room would give today.
    vars(room)["gains"] = checks.matrix("gains", values["gains"])
    return Scenario(**{**values, "room": room})
