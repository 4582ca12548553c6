"""A network's numbers: working them out, and judging them."""

import copy
import functools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.errors import InputError
from rn_ssm.model.cancellation import zero_if_cancelled
from rn_ssm.model.curves import pack_curves
from rn_ssm.model.domains import AMOUNT, COUNT, NOT_NEGATIVE, POSITIVE, REAL, Domain
from rn_ssm.model.expressions import Evaluator, Values, evaluator, names_in, symbol
from rn_ssm.model.functions import Earliest, Group, Round
from rn_ssm.model.instants import earliest
from rn_ssm.model.laws import JOINT_NORMAL
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Observation
from rn_ssm.model.series import CovariateTable, no_value


class Requirement(NamedTuple):
    """A quantity that must lie in a domain."""

    where: str
    what: str
    tree: sp.Expr
    domain: Domain


class _Job(NamedTuple):
    """How to work out a name's value or a requirement's quantity, and the names that it needs."""

    subject: Any
    evaluate: Evaluator
    needs: set[str]


def _job(subject: str | Requirement, tree: sp.Expr) -> _Job:
    return _Job(subject, evaluator(tree), names_in(tree))


class Valuation:
    """Turns a network and a few overriding values into all its numbers, and checks them.

    A likelihood runs this once per parameter value, so the symbolic work is done up front.

    Args:
        network: Its values are those of the model file.
        free: The names that an optimiser moves, besides the parameters that have priors.
        tables: For each covariate that has one.
    """

    def __init__(
        self,
        network: Network,
        free: tuple[str, ...] = (),
        tables: Mapping[str, CovariateTable] | None = None,
    ) -> None:
        self.network = network
        self.free = free
        moved = network.dependents(free).intersection(network.species)
        self._definitions = [
            _job(name, _unrounded(tree) if name in moved else tree)
            for name, tree in network.definitions
        ]
        self._requirements = [_job(each, each.tree) for each in _requirements(network, free)]
        # The jobs that a change of these names makes necessary again.
        self._redone: dict[tuple[str, ...], list[_Job]] = {}
        self._rechecked: dict[tuple[str, ...], list[_Job]] = {}
        self._take_tables(tables or {})

    def with_tables(self, tables: Mapping[str, CovariateTable]) -> "Valuation":
        """A copy with other tables, which shares the symbolic work."""
        other = copy.copy(self)
        other._take_tables(tables)
        return other

    def _take_tables(self, tables: Mapping[str, CovariateTable]) -> None:
        network = self.network
        self.tables = tables
        self._packed: Floats | None = None
        given = {each.name for each in network.draws + network.assignments}
        own: dict[str, Any] = {x: np.float64(0) for x in network.reported if x not in given}
        own |= {name: table.curves[None] for name, table in tables.items() if None in table.curves}
        _work_out(own, self._definitions)
        self._own = own

    @property
    def packed_curves(self) -> Floats:
        """What follows the parameters in θ. Every covariate must have a curve."""
        if self._packed is None:
            curves = [self._own[each.name] for each in self.network.covariates]
            self._packed = pack_curves(curves, len(self.network.parameters))
        return self._packed

    def values(self, overrides: Mapping[str, Numeric]) -> Values:
        """Parameters, fixed starts and curves. Names that depend on a draw are left out."""
        changed = tuple(overrides)
        if changed not in self._redone:
            moved = self.network.dependents(changed).difference(changed)
            self._redone[changed] = [job for job in self._definitions if job.subject in moved]
        values = self._own | {name: np.float64(value) for name, value in overrides.items()}
        if self._redone[changed]:
            _work_out(values, self._redone[changed])
        return values

    def check_own(self) -> None:
        """Raise an InputError for the first of the model file's numbers that is not valid."""
        _check_lookups(self.network, self._own)
        self._check(self._own, self._requirements)

    def check(self, values: Values, changed: tuple[str, ...]) -> None:
        """The same for these values, looking only at what depends on the names `changed`."""
        if changed not in self._rechecked:
            moved = self.network.dependents(changed)
            self._rechecked[changed] = [x for x in self._requirements if moved & x.needs]
        self._check(values, self._rechecked[changed])

    def _check(self, values: Values, jobs: list[_Job]) -> None:
        with np.errstate(all="ignore"):
            for (where, what, _, domain), evaluate, needs in jobs:
                if values.keys() >= needs:
                    value = evaluate(values)
                    if not domain.holds(value):
                        raise InputError(
                            f"{where}: {what} must be {domain.words}, but is {value:g}."
                        )
            for observation in self.network.own_observations:
                if observation.law.family == JOINT_NORMAL:
                    _check_covariance(observation, values)


def _unrounded(start: sp.Expr) -> sp.Expr:
    """An optimiser cannot climb a staircase, so a start that it moves is not rounded."""
    return start.args[0] if isinstance(start, Round) else start


def _work_out(values: dict[str, Numeric], jobs: list[_Job]) -> None:
    with np.errstate(all="ignore"):
        for name, evaluate, needs in jobs:
            if values.keys() >= needs:
                values[name] = evaluate(values)


def _check_lookups(network: Network, values: Values) -> None:
    """The covariates that the starts use must have values at the start time."""
    if not network.covariates:
        return
    trees = [tree for _, tree in network.definitions]
    trees += [tree for each in network.start_laws for tree in each.law.arguments]
    used = names_in(*trees)
    for covariate in network.covariates:
        curve = values.get(covariate.name)
        if curve and covariate.name in used and np.isnan(curve.at(network.start_time)):
            raise no_value(network, covariate, curve, network.start_time)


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
        where = reaction.where
        label = reaction.label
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
            yield Requirement(
                where, what, Group(trigger.tree) - earliest(network.start_time), NOT_NEGATIVE
            )
        for name, value in changes:
            if name not in network.reported:
                if name in last_set:
                    what = f"the time since the line above that sets {name!r}"
                    yield Requirement(
                        where, what, Group(trigger.tree) - last_set[name], NOT_NEGATIVE
                    )
                last_set[name] = Earliest(trigger.tree)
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
