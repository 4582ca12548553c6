"""The public names, arguments and flags, as plain data.

To pin a new release: python tests/released/surface.py > tests/released/VERSION/surface.json
Then delete from that file the members that the manual does not show.
"""

import argparse
import importlib
import inspect
import json

import rn_ssm as rn
from rn_ssm.cli.parser import build_parser

RESULTS = (
    "rn_ssm.simulation.simulate.Simulation",
    "rn_ssm.inference.fit.Fit",
    "rn_ssm.inference.check.Check",
    "rn_ssm.inference.forecast.Forecast",
    "rn_ssm.comparison.result.Comparison",
)
# Users get these from functions, and never call their constructors.
NOT_BUILT_BY_USERS = ("rn_ssm.Model", "rn_ssm.Estimate", *RESULTS)


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(function).parameters.values()
    ]


def members(cls):
    """The arguments of each public method of our own, and None for each other attribute."""
    found = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("rn_ssm"):
            for name in vars(base):
                if not name.startswith("_"):
                    member = getattr(base, name)
                    found[name] = arguments(member) if inspect.isfunction(member) else None
    return found


def describe(path):
    value = resolve(path)
    if inspect.isfunction(value):
        return {"arguments": arguments(value)}
    if not inspect.isclass(value):
        return {}
    ancestors = [base.__name__ for base in value.__mro__[1:] if is_public(base)]
    record = {"members": members(value), "bases": ancestors}
    if path not in NOT_BUILT_BY_USERS and not issubclass(value, Exception):
        record["arguments"] = arguments(value)
    return record


def is_public(cls):
    return cls.__name__ in rn.__all__ or not cls.__module__.startswith("rn_ssm")


def commands():
    """For each command, the default and the count of values of each flag and positional."""
    actions = build_parser()._actions
    [choices] = [each.choices for each in actions if isinstance(each, argparse._SubParsersAction)]
    return {
        command: {
            flag: [repr(action.default), action.nargs, action.required]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in choices.items()
    }


if __name__ == "__main__":
    paths = [f"rn_ssm.{name}" for name in rn.__all__]
    paths += [f"rn_ssm.catalog.{name}" for name in rn.catalog.__all__]
    surface = {
        "names": {path: describe(path) for path in (*paths, *RESULTS)},
        "commands": commands(),
        "catalog": {"models": rn.catalog.models(), "datasets": rn.catalog.datasets()},
    }
    print(json.dumps(surface, separators=(",", ":")).replace('"rn_ssm.', '\n"rn_ssm.'))
