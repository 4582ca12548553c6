"""A network's numbers: working them out, and judging them."""

import functools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.errors import InputError
from rn_ssm.model.cancellation import zero_if_cancelled
from rn_ssm.model.expressions import Evaluator, Values, evaluator, names_in, symbol
from rn_ssm.model.laws import AMOUNT, COUNT, JOINT_NORMAL, NOT_NEGATIVE, POSITIVE, REAL, Domain
from rn_ssm.model.network import Network, Observation

# A name, how to work out its value, and the names that this needs.
_Step = tuple[str, Evaluator, set[str]]


class Requirement(NamedTuple):
    """A quantity that must lie in a domain."""

    where: str
    what: str
    tree: sp.Expr
    domain: Domain


class Valuation:
    """Turns a network and a few overriding values into all its numbers, and checks them.

    A likelihood runs this once per parameter value, so the symbolic work is done up front.
    """

    def __init__(self, network: Network, free: tuple[str, ...] = ()) -> None:
        """`free` names what an optimiser moves, besides the parameters that have priors."""
        self.network, self.free = network, free
        given = {each.name for each in network.draws} | {each.name for each in network.assignments}
        self._own = {name: np.float64(0) for name in network.reported if name not in given}
        self._steps = [
            (name, evaluator(tree), names_in(tree)) for name, tree in network.definitions
        ]
        self._work_out(self._own, self._steps)
        self._redone: dict[tuple[str, ...], list[_Step]] = {}
        every = [(x, evaluator(x.tree), names_in(x.tree)) for x in _requirements(network, free)]
        self._requirements: dict[
            tuple[str, ...] | None, list[tuple[Requirement, Evaluator, set[str]]]
        ] = {None: every}

    def values(self, overrides: Mapping[str, float]) -> dict[str, np.float64]:
        """Parameters and fixed starts. Names that have only a distribution are left out."""
        if (changed := tuple(overrides)) not in self._redone:
            moved = self.network.dependents(changed).difference(changed)
            self._redone[changed] = [step for step in self._steps if step[0] in moved]
        values = self._own | {name: np.float64(value) for name, value in overrides.items()}
        if self._redone[changed]:
            self._work_out(values, self._redone[changed])
        return values

    @staticmethod
    def _work_out(values: dict[str, np.float64], steps: list[_Step]) -> None:
        with np.errstate(all="ignore"):
            for name, evaluate, needs in steps:
                if values.keys() >= needs:
                    values[name] = evaluate(values)

    def check(self, values: Values, changed: tuple[str, ...] | None = None) -> None:
        """Raise an InputError for the first number that is out of its domain.

        With `changed`, it looks only at what depends on those names.
        """
        if changed not in self._requirements:
            moved, every = self.network.dependents(changed or ()), self._requirements[None]
            self._requirements[changed] = [each for each in every if not moved.isdisjoint(each[2])]
        with np.errstate(all="ignore"):
            for (where, what, _, domain), evaluate, needs in self._requirements[changed]:
                if values.keys() >= needs and not domain.holds(value := evaluate(values)):
                    raise InputError(f"{where}: {what} must be {domain.words}, but is {value:g}.")
            for observation in self.network.own_observations:
                if observation.law.family == JOINT_NORMAL:
                    _check_covariance(observation, values)


def _requirements(network: Network, free: tuple[str, ...]) -> Iterator[Requirement]:
    lines = {each.name: each.where for each in network.draws}
    lines |= {each.name: each.where for each in network.assignments}
    for name in network.parameters:
        yield Requirement(lines[name], repr(name), symbol(name), REAL)

    # A start that a sampler moves has to be allowed between whole numbers.
    priors = (prior.name for prior in network.priors)
    inferred = network.dependents([*priors, *free])
    for name in network.species:
        domain = AMOUNT if name in inferred else COUNT
        where = lines.get(name, network.source)
        yield Requirement(where, f"the count of {name!r}", symbol(name), domain)

    for reaction in network.reactions:
        where, label = reaction.where, reaction.label
        if network.is_constant(reaction.rate.tree):
            rate = reaction.rate.tree
            if not reaction.mass_action:
                rate = zero_if_cancelled(rate)
            yield Requirement(where, f"the rate of {label}", rate, NOT_NEGATIVE)
        elif not any(x in network.species for x in inferred & names_in(reaction.propensity)):
            what = f"the propensity of {label} at the start"
            yield Requirement(where, what, reaction.guarded_propensity, NOT_NEGATIVE)

    yield from _event_requirements(network, inferred)
    yield from _process_requirements(network)

    for _, law, where in (*network.draws, *network.own_observations):
        for what, tree, domain in law.requirements():
            if network.is_constant(tree):
                yield Requirement(where, what, tree, domain)


def _process_requirements(network: Network) -> Iterator[Requirement]:
    if network.step:
        where = network.setting_places.get("step", network.source)
        yield Requirement(where, "the step", network.step.tree, POSITIVE)
    for noise in network.noises:
        yield Requirement(noise.where, f"the sigma of {noise.text}", noise.sigma, NOT_NEGATIVE)
    for real in network.drifts:
        yield Requirement(real.where, f"the start of {real.name!r}", symbol(real.name), REAL)
        yield Requirement(real.where, f"the mean of {real.text}", real.mean, REAL)
        yield Requirement(real.where, f"the rate of {real.text}", real.rate, NOT_NEGATIVE)
        yield Requirement(real.where, f"the sd of {real.text}", real.sd, NOT_NEGATIVE)


def _event_requirements(network: Network, inferred: set[str]) -> Iterator[Requirement]:
    last_set: dict[str, sp.Expr] = {}
    for timed, trigger, changes, where in network.events:
        if timed:
            what = f"the time from the start to 'at {trigger.text}'"
            yield Requirement(where, what, trigger.tree - network.start_time, NOT_NEGATIVE)
        for name, value in changes:
            if name not in network.reported:
                if name in last_set:
                    what = f"the time since the line above that sets {name!r}"
                    yield Requirement(where, what, trigger.tree - last_set[name], NOT_NEGATIVE)
                last_set[name] = trigger.tree
            elif name in network.species and network.is_constant(value.tree):
                domain = COUNT if inferred.isdisjoint(names_in(value.tree)) else AMOUNT
                yield Requirement(where, f"the new count of {name!r}", value.tree, domain)


def _check_covariance(observation: Observation, values: Values) -> None:
    size = len(observation.columns)
    entries = observation.law.arguments[size:]
    if values.keys() >= _names_in(entries):
        matrix = np.reshape([evaluator(entry)(values) for entry in entries], (size, size))
        symmetric = np.allclose(matrix, matrix.T, rtol=1e-10, atol=0)
        if not (symmetric and 0 < np.linalg.eigvalsh(matrix)[0] < math.inf):
            raise InputError(
                f"{observation.where}: the covariance must be symmetric and positive definite."
            )


@functools.lru_cache(maxsize=64)
def _names_in(trees: tuple[sp.Expr, ...]) -> set[str]:
    return names_in(*trees)
