"""A program written against a release keeps working."""

import json
from pathlib import Path

import interface
import pytest

RELEASED = json.loads((Path(__file__).parent / "stored" / "interface.json").read_text())
# The default was "ser", and still is unless the sweep maximises a rate or is certified.
CHANGED_DEFAULTS = {("jtod.plots.sweep", "y"): "None"}


@pytest.fixture(scope="module")
def current():
    return interface.current()


def test_every_released_name_and_flag_is_still_there(current):
    assert not set(RELEASED) - set(current)


def test_every_released_call_still_means_the_same(current):
    for name, old in RELEASED.items():
        new = {argument[0]: argument for argument in current[name]}
        # Open-ended options may have been given their names since.
        old = [argument for argument in old if argument[1] != "var_keyword" or argument[0] in new]
        for key, kind, default in old:
            assert new[key][1] == kind, (name, key)
            expected = CHANGED_DEFAULTS.get((name, key), default)
            assert expected in ("required", new[key][2]), (name, key)
        by_position = [argument[0] for argument in old if argument[1] == "positional_or_keyword"]
        assert list(new)[: len(by_position)] == by_position, name
        added = set(new) - {argument[0] for argument in old}
        assert all(new[key][2] != "required" or "var_" in new[key][1] for key in added), name
