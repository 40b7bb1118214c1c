"""Every public name has a real signature, and a docstring that is enough to use it."""

import inspect
import re
from functools import cached_property
from importlib import import_module

import pytest
from interface import MODULES, public

import jtod


def public_objects():
    """Each public function, class, method and property, under the first name that it has."""
    names = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isfunction(value) or inspect.isclass(value):
                names.setdefault(value, f"{module.__name__}.{name}")
    for owner in list(filter(inspect.isclass, names)):
        for base in (base for base in owner.__mro__ if base.__module__.startswith("jtod.")):
            for name in public(vars(base)):
                member = getattr(base, name)
                if inspect.isfunction(member) or is_property(member):
                    names.setdefault(member, f"{names[owner]}.{name}")
    return {name: value for value, name in names.items()}


def is_property(value):
    return isinstance(value, property | cached_property)


def section(docstring, title):
    """The text of a Google-style section, or "" if there is none."""
    match = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", docstring + "\n", re.MULTILINE)
    return match[1].strip("\n") if match else ""


def faults(value):
    """What is missing from the docstring or the signature of a function, class or property."""
    docstring = inspect.cleandoc(value.__doc__ or "")
    if not docstring:
        return ["no docstring"]
    if is_property(value):
        return []
    found = []
    # A method may rely on the example of its class.
    is_method = inspect.isfunction(value) and "self" in inspect.signature(value).parameters
    if not is_method and ">>> " not in section(docstring, "Example"):
        found.append("no example")
    if inspect.isclass(value) and issubclass(value, Exception):
        return found

    signature = inspect.signature(value)
    entries = section(docstring, "Args")
    if inspect.isclass(value):
        entries += "\n" + section(docstring, "Attributes")
    elif signature.return_annotation not in (None, "None") and not section(docstring, "Returns"):
        found.append("no Returns")
    described = re.findall(r"^    \*{0,2}(\w+): +\S", entries, re.MULTILINE)
    names = [name for name in public(signature.parameters) if name != "self"]
    found += [f"{name} is not described" for name in names if name not in described]

    kinds = {parameter.kind for parameter in signature.parameters.values()}
    if kinds and kinds <= {inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD}:
        found.append("the signature names no argument")
    return found


PUBLIC = public_objects()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    assert not faults(PUBLIC[name])


def test_functions_classes_and_their_members_are_all_examined():
    assert {
        "jtod.solve",
        "jtod.InputError",
        "jtod.Scenario.channel",
        "jtod.Scenario.goal",
        "jtod.Room.lux_grid",
        "jtod.constraints.peak",
        "jtod.rooms.Leds",
    } <= set(PUBLIC)
    assert jtod.Room.to_dict in PUBLIC.values()  # inherited from an internal class


def test_each_kind_of_fault_is_found():
    def undocumented():
        pass

    def incomplete(gain, noise) -> float:
        """Divide the gain by the noise.

        Args:
            gain: Described here, unlike the noise.
        """

    class Opaque:
        """A record.

        Args:
            **values: Anything.

        Example:
            >>> Opaque()
        """

        def __init__(self, **values):
            pass

    assert faults(undocumented) == ["no docstring"]
    assert faults(incomplete) == ["no example", "no Returns", "noise is not described"]
    assert faults(Opaque) == ["the signature names no argument"]
