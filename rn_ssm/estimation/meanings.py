"""Whether the names in a posterior mean the same in another model.

A name's meaning is the set of formulas that it reaches. Two formulas are the same if they play the
same role and give the same numbers at some random states, however they are written. Events are
taken apart from the rest, so that a scenario may add them.
"""

import contextlib
import datetime
import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.formats.reader import parse
from rn_ssm.model.expressions import evaluator, names_in, symbol
from rn_ssm.model.model import Model, network_of, values_of, values_with
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Expression, Reaction

_TRIALS = 64
_REMEDY = "Sample this model. To use the draws anyway, pass them as a DataFrame."


class _Use(NamedTuple):
    """One formula of a line, the names that reach it, and its value in each trial."""

    role: tuple[Any, ...]
    line: str
    names: set[str]
    results: Floats
    written: str = (
        ""  # an event's results take in the events before it, which a scenario may change
    )

    def equals(self, other: "_Use") -> bool:
        is_close = np.allclose(self.results, other.results, rtol=1e-9, atol=0, equal_nan=True)
        is_same_event = self.written != "" and self.written == other.written
        return self.role == other.role and (is_close or is_same_event)


class _AnyCurve(NamedTuple):
    """It stands for a covariate's table, which is checked elsewhere."""

    name: str

    def at(self, time: Floats) -> Floats:
        return _trial(self.name)


def require_same_meanings(
    text: str, model: Model, draws: Mapping[str, Floats], last_time: float | None
) -> None:
    """Raise an InputError if a name means something else in the model than it did.

    Args:
        text: The model that was sampled.
        model: The one that the draws are for now.
        draws: Some values of each name.
        last_time: That of the last row that was sampled, after which the formulas may differ.
    """
    if text == str(model):
        return
    try:
        old, new = parse(text), parse(str(model))
    except InputError:  # text that an earlier release took, and this one does not
        return
    was, now, source = network_of(old), network_of(new), network_of(model).source
    has_units = all(x.time_unit or isinstance(x.start, datetime.datetime) for x in (was, now))
    if has_units and was.unit_length != now.unit_length:
        raise InputError(
            f"{source}: its time is in {now.time_unit or 'days'}, but that of the posterior's "
            f"model is in {was.time_unit or 'days'}. {_REMEDY}"
        )

    given = {name: np.resize(column, _TRIALS) for name, column in draws.items()}
    times = np.linspace(was.start_time, last_time or was.start_time + 1, _TRIALS)
    before = _uses(old, now, given, times)
    # A constant may have another value now, as a population has in another town.
    constants = set(now.parameters) - was.dependents(given) - now.dependents(given)
    as_before = {name: x for name, x in values_of(old).items() if name in constants}
    readings = [_uses(new, was, given | fixed, times) for fixed in ({}, as_before)]
    for name in draws:
        if name in was.parameters and name not in now.parameters:
            raise InputError(f"{source}: {name!r} was a parameter, but is a state here. {_REMEDY}")
        later = [use for reading in readings for use in reading if name in use.names]
        earlier = [use for use in before if name in use.names]
        if any(use.role[0] != "event" for use in earlier):  # a scenario may then change any event
            earlier, later = ([x for x in xs if x.role[0] != "event"] for xs in (earlier, later))
        lost = [use for use in earlier if not any(map(use.equals, later))]
        kept = {use.line for use in later if any(map(use.equals, earlier))}
        clashes = [(a, b) for a in lost for b in later if a.role == b.role]
        clashes += [(a, b) for a in lost for b in later if b.line not in kept]
        if clashes:
            a, b = clashes[0]
            change = f"but here in '{b.line}'" if a.line != b.line else "whose terms differ here"
            raise InputError(
                f"{source}: {name!r} does not mean here what it does in the posterior, where it "
                f"acts in '{a.line}', {change}. {_REMEDY}"
            )


def _uses(model: Model, other: Network, given: Mapping[str, Any], times: Floats) -> list[_Use]:
    """Every formula of a model, at the trial states and times, and with some values given."""
    whole = network_of(model)
    events = set(map(str, whole.events))
    with contextlib.suppress(InputError):  # timed events are written into other formulas
        model = parse("\n".join(x for x in str(model).splitlines() if x not in events))
    network = network_of(model)
    unknown = [x for x in network.parameters if x not in given and x not in values_of(model)]
    roots = {x: _trial(x) for x in unknown if network.inputs([x]) == {x}}
    at_start = dict(values_with(model, {**roots, **given}))
    for name in (each.name for each in network.covariates):
        if name not in at_start or name in [each.name for each in other.covariates]:
            at_start[name] = _AnyCurve(name)
    state = {name: _trial(name) for name in network.reported}
    state |= {x.name: _trial(str(_change(x, other))) for x in network.reactions if x.name}
    later = at_start | state | {"time": times}

    uses = []
    for role, line, tree in _formulas(network, other):
        is_start = role[0] == "start"
        names = network.inputs(names_in(tree).difference(() if is_start else state))
        with contextlib.suppress(KeyError), np.errstate(all="ignore"):
            uses.append(_Use(role, line, names, evaluator(tree)(at_start if is_start else later)))
    for role, line, written in _event_formulas(whole):
        text, tree = written.text, written.tree
        names = network.inputs(re.findall(r"\w+", text))
        with contextlib.suppress(KeyError), np.errstate(all="ignore"):
            uses.append(_Use(role, line, names, evaluator(tree)(later), "".join(text.split())))
    return uses


def _formulas(network: Network, other: Network) -> Iterator[tuple[tuple[Any, ...], str, sp.Basic]]:
    """The role, line and tree of each formula. Roles leave out what the other model lacks."""
    for reaction in network.reactions:
        yield ("rate", _change(reaction, other)), str(reaction), reaction.propensity
        for k, law in enumerate(reaction.laws):
            for i, tree in enumerate(law.arguments):
                yield ("law", _change(reaction, other), k, law.family, i), str(reaction), tree
    for each in network.own_observations:
        columns = [x for x in each.columns if x in other.columns]
        for i, tree in enumerate(each.law.arguments):
            yield ("reading", columns, each.law.family, i), str(each), tree
    for name, value, _ in network.assignments:
        if name in network.species:
            yield ("start", name), f"{name} = {value.text}", symbol(name)
    for name, law, _ in network.draws:
        for i, tree in enumerate(law.arguments):
            yield ("start", name, law.family, i), f"{name} ~ {law.text}", tree
    for noise in network.noises:
        yield ("noise", noise.name), f"{noise.name} ~ {noise.text}", noise.sigma
    for real in network.drifts:
        for i, tree in enumerate((real.mean, real.rate, real.sd)):
            yield ("drift", real.name, i), f"{real.name} ~ {real.text}", tree


def _event_formulas(network: Network) -> Iterator[tuple[tuple[Any, ...], str, Expression]]:
    for event in network.events:
        origin = event.timed and isinstance(network.start, datetime.datetime) and network.start
        for name, value in event.changes:
            yield ("event", name, "time", origin), str(event), event.trigger
            yield ("event", name, "value"), str(event), value


def _change(reaction: Reaction, other: Network) -> list[tuple[str, int]]:
    return sorted(item for item in reaction.change.items() if item[0] in other.species)


def _trial(name: str) -> Floats:
    """Counts from 1 to 10,000, which are the same for a name in every model."""
    return np.rint(10 ** np.random.default_rng(zlib.crc32(name.encode())).uniform(0, 4, _TRIALS))
