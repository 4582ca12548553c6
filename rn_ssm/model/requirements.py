"""What must hold of a network's numbers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.errors import InputError
from rn_ssm.model.cancellation import zero_if_cancelled
from rn_ssm.model.domains import (
    AMOUNT,
    COUNT,
    NOT_NEGATIVE,
    POSITIVE,
    POSITIVE_OR_INFINITE,
    REAL,
    Domain,
)
from rn_ssm.model.expressions import Values, evaluator, names_in, symbol
from rn_ssm.model.functions import Earliest, Group
from rn_ssm.model.indexing import MEMBER
from rn_ssm.model.instants import earliest
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Observation

_NUMBER = Domain("a number", lambda v: v == v)


class Requirement(NamedTuple):
    """A quantity that must lie in a domain."""

    where: str
    what: str
    tree: sp.Expr
    domain: Domain

    def check(self, values: Values) -> None:
        value = evaluator(self.tree)(values)
        if not self.domain.holds(value):
            words = self.domain.words
            raise InputError(f"{self.where}: {self.what} must be {words}, but is {value:g}.")


def requirements_of(network: Network, free: tuple[str, ...]) -> Iterator[Requirement]:
    """`free` has the names that an optimiser moves, besides the parameters that have priors."""
    lines = {each.name: each.where for each in network.draws}
    lines |= {each.name: each.where for each in network.assignments}
    laws = [(law, where) for _, law, where in (*network.draws, *network.own_observations)]
    laws += [(law, each.where) for each in network.reactions for law in each.laws]
    laws += [(law, each.where) for each in network.events for law in each.draws.values()]
    required = (each for law, _ in laws for each in law.requirements())
    sizes = (tree for _, tree, domain in required if domain is POSITIVE_OR_INFINITE)
    may_be_infinite = network.inputs(names_in(*sizes))
    for name in network.parameters:
        domain = _NUMBER if name in may_be_infinite else REAL
        yield Requirement(lines[name], repr(name), symbol(name), domain)

    # A start that a sampler moves has to be allowed between whole numbers.
    priors = (prior.name for prior in network.priors)
    inferred = network.dependents([*priors, *free])
    for name in network.species:
        domain = AMOUNT if name in inferred else COUNT
        where = lines.get(name, network.source)
        yield Requirement(where, f"the count of {name!r}", symbol(name), domain)

    for law, where in laws:
        for what, tree, domain in law.requirements():
            if network.is_constant(tree):
                yield Requirement(where, what, tree, domain)

    inferred_starts = inferred.intersection(network.species)
    for reaction in network.reactions:
        where = reaction.where
        label = reaction.label
        for name, (family, (number, *_), _) in reaction.bursts:
            if family == "Exactly":
                domain = COUNT if inferred.isdisjoint(names_in(number)) else AMOUNT
                yield Requirement(where, f"the number of {name!r} made", number, domain)
        if reaction.dwell:
            family, (first, *_), text = reaction.dwell
            yield Requirement(where, f"the dwell time {text}", reaction.dwell.moments[0], POSITIVE)
            if family == "Uniform":
                yield Requirement(where, f"the low of {text}", first, NOT_NEGATIVE)
        elif network.is_constant(reaction.rate.tree):
            rate = reaction.rate.tree
            if not reaction.mass_action:
                rate = zero_if_cancelled(rate)
            yield Requirement(where, f"the rate of {label}", rate, NOT_NEGATIVE)
        elif inferred_starts.isdisjoint(names_in(reaction.propensity)):
            what = f"the propensity of {label} at the start"
            yield Requirement(where, what, reaction.guarded_propensity, NOT_NEGATIVE)

    yield from _event_requirements(network, inferred)
    yield from _process_requirements(network)


def _process_requirements(network: Network) -> Iterator[Requirement]:
    if network.step:
        yield Requirement(network.place_of("step"), "the step", network.step.tree, POSITIVE)
    for noise in network.noises:
        yield Requirement(noise.where, f"the sigma of {noise.text}", noise.sigma, NOT_NEGATIVE)
    for real in network.drifts:
        yield Requirement(real.where, f"the start of {real.name!r}", symbol(real.name), REAL)
        yield Requirement(real.where, f"the mean of {real.text}", real.mean, REAL)
        yield Requirement(real.where, f"the rate of {real.text}", real.rate, NOT_NEGATIVE)
        yield Requirement(real.where, f"the sd of {real.text}", real.sd, NOT_NEGATIVE)


def _event_requirements(network: Network, inferred: set[str]) -> Iterator[Requirement]:
    # A parameter's changes are written into formulas in the order of the lines, so the lines that
    # set it, or set another from it, must be in order of time.
    latest: dict[tuple[str, str], sp.Expr] = {}
    for event in network.events:
        _, trigger, changes, where = event
        timed = event.timed and not event.is_at_rows
        time = Group(trigger.tree) if timed else None
        if timed:
            what = f"the time from the start to 'at {trigger.text}'"
            yield Requirement(where, what, time - earliest(network.start_time), NOT_NEGATIVE)
        for name, value in changes:
            if name in event.draws or event.is_at_rows:
                continue
            if name in network.species and network.is_constant(value.tree):
                domain = COUNT if inferred.isdisjoint(names_in(value.tree)) else AMOUNT
                yield Requirement(where, f"the new count of {name!r}", value.tree, domain)
            elif timed and name not in network.reported and value.text != name:
                used = re.findall(MEMBER, value.text)
                for verb, other in [("uses", name), *(("sets", x) for x in (name, *used))]:
                    if (verb, other) in latest:
                        what = f"the time since the line above that {verb} {other!r}"
                        yield Requirement(where, what, time - latest[verb, other], NOT_NEGATIVE)
                latest["sets", name] = Earliest(trigger.tree)
                latest |= {("uses", x): latest["sets", name] for x in used if x != name}


def check_covariance(observation: Observation, values: Values) -> None:
    """Raise an InputError unless that of a jointly normal observation is valid."""
    size = len(observation.columns)
    entries = [evaluator(entry)(values) for entry in observation.law.arguments[size:]]
    matrix = np.reshape(entries, (size, size))
    is_symmetric = np.allclose(matrix, matrix.T, rtol=1e-10, atol=0)
    if not (is_symmetric and 0 < np.linalg.eigvalsh(matrix)[0] < np.inf):
        raise InputError(
            f"{observation.where}: the covariance must be symmetric and positive definite."
        )
