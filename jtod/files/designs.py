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
FORMAT = "jtod-design"
VERSION = 3

_MATRICES = ("precoder", "offset", "equalizer")
_METRICS = (
    *("mse", "stream_mse", "objective", "dimming", "sinr", "stream_rate", "rate"),
    *("user_rate", "common_shares", "decoding_mse", "decoding_sinr"),
)
_JSON_KEY = "jtod_design"  # in .npz and .mat, the JSON of all but the matrices


def document(design: Design) -> dict[str, Any]:
    """Everything about a design, as plain Python."""
    names = [*_MATRICES, *_METRICS, "warnings", *(f.name for f in dataclasses.fields(design))]
    if design.scenario.robust:
        names += ["worst_case_mse", "worst_stream_mse"]
    values = {name: plain(getattr(design, name)) for name in names}
    values["decodings"] = _decodings(design.scenario)
    if design.scenario.color is not None:
        values["color"] = _color_metrics(design.scenario.color, design.offset)
    return {"format": FORMAT, "format_version": VERSION, **values}


def _decodings(scenario: Scenario) -> list[dict[str, Any]]:
    """What each row of the equalizer is for."""
    return plain([decoding._asdict() for decoding in scenario.decodings])


def _color_metrics(color: Color, offset: checks.Array) -> dict[str, Any]:
    """What follows from the spectra, and the design's own colour, with None for NaN."""
    names = ("crosstalk", "efficacy", "tristimulus", "target")
    metrics = {name: getattr(color, name) for name in names}
    powers = offset.reshape(len(color.efficacy), -1).sum(1)
    chromaticity = color.chromaticity(offset)
    has_light = np.isfinite(chromaticity).all()
    has_distance = has_light and color.target is not None
    metrics["shares"] = powers / (powers.sum() or 1)
    metrics["chromaticity"] = chromaticity if has_light else None
    metrics["distance"] = np.linalg.norm(chromaticity - metrics["target"]) if has_distance else None
    return plain(metrics)


def save_design(design: Design, path: disk.PathLike) -> None:
    """Write the design atomically, in the format that the suffix names."""
    target = disk.check_writable(path, SUFFIXES)
    content = document(design)
    if target.suffix.lower() == ".json":
        return disk.write_bytes(target, (json.dumps(content) + "\n").encode())
    text = json.dumps({key: value for key, value in content.items() if key not in _MATRICES})
    arrays = {name: getattr(design, name) for name in (*_MATRICES, *_METRICS)}
    arrays |= {"channel": design.scenario.channel, "format_version": VERSION, _JSON_KEY: text}
    packed = io.BytesIO()
    if target.suffix.lower() == ".npz":
        np.savez_compressed(packed, **arrays)
    else:
        from scipy.io import savemat

        savemat(packed, arrays, oned_as="column", do_compression=True)
    disk.write_bytes(target, packed.getvalue())


def load_design(path: disk.PathLike) -> Design:
    """Read a design that `Design.save` or `jtod solve` wrote, with this release or an earlier one.

    Args:
        path: A .json, .npz or .mat file. The format is recognised from its content.

    Returns:
        The `Design` with its scenario. Its MSE, SINR and rates are recomputed from its matrices.

    Raises:
        InputError: If the file cannot be read, is not a complete design, or has a newer format.

    Example:
        >>> import jtod, pathlib, tempfile
        >>> design = jtod.solve(jtod.load("case1"), "zf")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "design.json")
        ...     design.save(path)
        ...     loaded = jtod.load_design(path)
        >>> loaded.precoder.tolist() == design.precoder.tolist()
        True
    """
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
    """The `document` in a file of any of the three formats. A .npz is a zip, which begins PK."""
    if not data.startswith((b"PK", b"MATLAB")):
        return json.loads(disk.decode(data))
    arrays: dict[str, Any] = archives.npz(data) if data.startswith(b"PK") else archives.mat(data)
    matrices = {name: arrays[name] for name in _MATRICES}
    return {**json.loads(arrays[_JSON_KEY].item()), **matrices, "offset": arrays["offset"].ravel()}


def _design(content: dict[str, Any]) -> Design:
    if content["format"] != FORMAT:
        raise InputError("this is not a jtod design")
    version = checks.integer("format_version", content["format_version"], 1)
    if version > VERSION:
        raise InputError(f"format version {version} is newer than this jtod reads; upgrade jtod")
    if version < 2:
        content = {"own_objective": {}, "variables": {}, **content}
    values = {field.name: content[field.name] for field in dataclasses.fields(Design)}
    values["scenario"] = _scenario(content["scenario"], content.get("color"))
    if version >= 3 and content["decodings"] != _decodings(values["scenario"]):
        raise InputError(
            "its decodings do not follow from its scenario's access and decoding_order"
        )
    for name in ("history", "history_seconds"):
        values[name] = np.array(values[name], dtype=float)
    for name in ("slacks", "prices", "variables"):
        values[name] = {key: np.array(value, dtype=float) for key, value in values[name].items()}
    return Design(**values)


def _color(values: dict[str, Any], metrics: Any) -> Color:
    """The saved colour. Values that need the CIE's tables are taken from the file."""
    color = Color(**values)
    shapes = {"tristimulus": (3, color.crosstalk.shape[1]), "target": (2,)}
    for name in shapes if color.temperature else ["tristimulus"]:
        vars(color)[name] = checks.array(name, metrics[name]).reshape(shapes[name])
    return color


def _scenario(values: dict[str, Any], color_metrics: Any) -> Scenario:
    if values.get("color") is not None:
        values = {**values, "color": _color(values["color"], color_metrics)}
    if values["room"] is None:
        return Scenario(**values)
    room = Room(**values["room"])
    # The design belongs to the gains that it was made for, whatever the room would give today.
    vars(room)["gains"] = checks.matrix("gains", values["gains"])
    return Scenario(**{**values, "room": room})
