"""Saved designs, as JSON, NumPy .npz or MATLAB .mat."""

import dataclasses
import io
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from jtod import limits
from jtod.errors import InputError, InputWarning
from jtod.files import archives, disk
from jtod.inputs import checks
from jtod.inputs.values import fields, plain
from jtod.model.design import Design
from jtod.model.samples.sampling import Sampling, keep_saved
from jtod.model.scenario import Scenario
from jtod.optics.color import Color
from jtod.optics.room import Room

SUFFIXES = (".json", ".npz", ".mat")
FORMAT = "jtod-design"
VERSION = 4

_MATRICES = ("precoder", "offset", "equalizer")
_METRICS = (
    *("mse", "stream_mse", "objective", "dimming", "sinr", "stream_rate", "rate"),
    *("user_rate", "common_shares", "time_shares", "decoding_mse", "decoding_sinr"),
)
_JSON_KEY = "jtod_design"  # in .npz and .mat, the JSON of all but the matrices
_SAMPLES_KEY = "sample_gains"
_JSON_BYTES_PER_NUMBER = 26  # the most that a float and its separator take
_SAMPLES_SHARE = 0.9  # of the largest file; the rest is for the matrices and the other keys
_SAME_METRIC = 1e-9  # relative: a smaller difference is rounding


def document(design: Design) -> dict[str, Any]:
    """A design as plain Python. Samples that jtod draws are there only as their recipe."""
    return _document(design, fields(design.scenario))


def _document(design: Design, scenario_keys: dict[str, Any]) -> dict[str, Any]:
    names = [*_MATRICES, *_METRICS, "warnings", *(f.name for f in dataclasses.fields(design))]
    if design.scenario.robust:
        names += ["worst_case_mse", "worst_stream_mse"]
    values = {
        name: plain(scenario_keys if name == "scenario" else getattr(design, name))
        for name in names
    }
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
    suffix = target.suffix.lower()
    check_samples_fit(design.scenario, target)
    disk.write_bytes(target, _as_json(design) if suffix == ".json" else _as_archive(design, suffix))


def check_samples_fit(scenario: Scenario, target: Path) -> None:
    """Refuse to write samples that would make the file too large to read."""
    if scenario.samples is None:
        return
    stack = scenario.sample_gains
    most_bytes = _SAMPLES_SHARE * limits.FILE_BYTES
    if stack.nbytes > most_bytes:
        remedy = "save design.on(design.scenario.gains), which has none"
    elif target.suffix.lower() == ".json" and stack.size * _JSON_BYTES_PER_NUMBER > most_bytes:
        remedy = "save the design as .npz or .mat"
    else:
        return
    raise InputError(
        f"{target}: {len(stack)} samples do not fit in {limits.FILE_BYTES / 1e6:g} MB; {remedy}"
    )


def _as_json(design: Design) -> bytes:
    content = document(design)
    if isinstance(design.scenario.samples, Sampling):
        content[_SAMPLES_KEY] = design.scenario.sample_gains.tolist()
    return (json.dumps(content) + "\n").encode()


def _as_archive(design: Design, suffix: str) -> bytes:
    scenario = design.scenario
    keys = fields(scenario)
    if isinstance(scenario.samples, np.ndarray):
        keys["samples"] = _SAMPLES_KEY  # the name of the array, which is stored only once
    content = _document(design, keys)
    text = json.dumps({key: value for key, value in content.items() if key not in _MATRICES})
    arrays = {name: getattr(design, name) for name in (*_MATRICES, *_METRICS)}
    arrays |= {"channel": scenario.channel, "format_version": VERSION, _JSON_KEY: text}
    if scenario.samples is not None:
        arrays[_SAMPLES_KEY] = scenario.sample_gains
    packed = io.BytesIO()
    if suffix == ".npz":
        np.savez_compressed(packed, **arrays)
    else:
        from scipy.io import savemat

        savemat(packed, arrays, oned_as="column", do_compression=True)
    return packed.getvalue()


def load_design(path: disk.PathLike) -> Design:
    """Read a design that `Design.save` or `jtod solve` wrote, with this release or an earlier one.

    Args:
        path: A .json, .npz or .mat file. The format is recognised from its content.

    Returns:
        The `Design` with its scenario. Its MSE, SINR and rates are recomputed from its matrices.

    Raises:
        InputError: If the file cannot be read, is not a complete design, or has a newer format.

    Warns:
        InputWarning: If the file has only the recipe for its samples, like the output of
            `jtod solve --json`, and drawing them again gives other figures.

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
    content = json.loads(arrays[_JSON_KEY].item()) | matrices | {"offset": arrays["offset"].ravel()}
    samples = content["scenario"].get("samples")
    if samples == _SAMPLES_KEY:
        content["scenario"]["samples"] = arrays[_SAMPLES_KEY]
    elif samples is not None:
        content[_SAMPLES_KEY] = arrays[_SAMPLES_KEY]
    return content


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
    design = Design(**values)
    if isinstance(design.scenario.samples, Sampling):
        _restore_samples(design, design.scenario.samples, content)
    return design


def _restore_samples(design: Design, recipe: Sampling, content: dict[str, Any]) -> None:
    """Use the samples that were drawn for the design. Without them, check those drawn today."""
    if _SAMPLES_KEY in content:
        keep_saved(recipe, design.scenario, checks.array(_SAMPLES_KEY, content[_SAMPLES_KEY]))
    elif not np.allclose(design.stream_mse, content["stream_mse"], rtol=_SAME_METRIC, atol=0):
        warnings.warn(
            "this file has only the recipe for its samples, which now gives other figures than it"
            " did; a design that is saved with --out keeps its samples",
            InputWarning,
            stacklevel=4,  # the line that calls `load_design`
        )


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
