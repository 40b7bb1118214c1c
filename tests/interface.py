"""The public interface as plain data: every name, with its arguments, and every flag."""

import dataclasses
import inspect
from importlib import import_module

import jtod
from jtod.cli.arguments import parser

MODULES = ["jtod", "jtod.constraints", "jtod.formulations", "jtod.plots", "jtod.rooms"]


def current():
    found = {}
    for module in map(import_module, MODULES):
        for name in module.__all__:
            found |= described(f"{module.__name__}.{name}", getattr(module, name))
    step = jtod.formulations.joint_step(jtod.load("case1"))
    x = jtod.formulations.Variables(step.scenario)
    for name, instance in {"Step": step, "Variables": x}.items():
        found |= {f"jtod.formulations.{name}.{key}": [] for key in public(vars(instance))}
    commands = next(action for action in parser()._actions if action.choices).choices
    for name, command in commands.items():
        for action in command._actions:
            found |= {f"jtod {name} {flag}": [] for flag in action.option_strings or [action.dest]}
    return found


def described(path, value):
    is_class = inspect.isclass(value)
    if is_class and issubclass(value, Exception):
        return {f"{path} is a {base.__name__}": [] for base in value.__mro__}
    found = {path: arguments(value.__init__ if is_class else value)}
    if is_class:
        fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else []
        for name in public([*dir(value), *(field.name for field in fields)]):
            found[f"{path}.{name}"] = arguments(getattr(value, name, None))
    return found


def arguments(function):
    """Each argument's name, whether it can be given by position, and its default."""
    if not inspect.isfunction(function):
        return []
    parameters = inspect.signature(function).parameters
    return [
        [p.name, p.kind.name.lower(), "required" if p.default is p.empty else repr(p.default)]
        for p in map(parameters.get, public(parameters))
    ]


def public(names):
    return [name for name in names if not name.startswith("_")]
