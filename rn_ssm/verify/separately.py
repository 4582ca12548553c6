"""The independent parts of a model, each filtered by a method of its own."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import InputError
from rn_ssm.filters import driver
from rn_ssm.filters.base import BuiltInFilter
from rn_ssm.filters.distributions import Distribution
from rn_ssm.filters.marginals import Marginals, SideBySide
from rn_ssm.filters.methods import Method, method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding, as_findings
from rn_ssm.model.model import Model, bind, part_of
from rn_ssm.model.separation import Part, independent_parts
from rn_ssm.numerics.seeds import Random

Beliefs = tuple[Any, ...]


class Product(NamedTuple):
    """Independent distributions, each of one part's variables."""

    parts: Sequence[Part]
    factors: Sequence[Distribution]

    def marginals(self) -> Marginals:
        places = [part.variables[: len(part.network.reported)] for part in self.parts]
        return SideBySide.of([each.marginals() for each in self.factors], places)

    def draw(self, size: int, rng: Random) -> Floats:
        draws = np.hstack([rng.permutation(each.draw(size, rng)) for each in self.factors])
        return draws[:, np.argsort(np.concatenate([part.variables for part in self.parts]))]


class Separately(BuiltInFilter[Beliefs]):
    """It reports only the variables of the parts that have a method.

    Args:
        model: The whole one.
        methods: Pairs of a part's position and its method.
        zeros: Parameters that part the model by being 0.
    """

    honours = "all"

    def __init__(self, model: Model, methods: tuple, zeros: frozenset[str]) -> None:
        super().__init__(model)
        if any(self.bound.values[name] for name in zeros):
            raise InputError("The parts of this model are no longer independent.")
        every = independent_parts(self.bound.network, zeros)
        self.parts = [every[i] for i, _ in methods]
        self.inner: list[Any] = [x.build(part_of(model, every[i].network)) for i, x in methods]

    def start(self, rng: Random) -> Beliefs:
        return tuple(each.start(rng) for each in self.inner)

    def start_series(self, schedule: Schedule, rng: Random) -> Beliefs:
        pairs = zip(self.inner, self.parts, strict=True)
        return tuple(x.start_series(self._schedule_of(part, schedule), rng) for x, part in pairs)

    def belief_from(self, states: Floats) -> Beliefs | None:
        pairs = zip(self.inner, self.parts, strict=True)
        beliefs = tuple(each.belief_from(states[:, part.variables]) for each, part in pairs)
        return None if any(each is None for each in beliefs) else beliefs

    def predict(self, belief: Beliefs, t0: float, t1: float, rng: Random) -> Beliefs:
        return tuple(each.predict(own, t0, t1, rng) for each, own, _ in self._each(belief))

    def condition(self, belief: Beliefs, time: float, row: Floats) -> tuple[Beliefs, float]:
        found = [x.condition(own, time, _cells(part, row)) for x, own, part in self._each(belief)]
        return tuple(each for each, _ in found), sum(loglik for _, loglik in found)

    def assimilate(
        self, belief: Beliefs, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[Beliefs, float]:
        found = [
            each.assimilate(own, t0, t1, _cells(part, row), rng)
            for each, own, part in self._each(belief)
        ]
        return tuple(each for each, _ in found), sum(loglik for _, loglik in found)

    def reset(self, belief: Beliefs, columns: Ints) -> Beliefs:
        return tuple(
            each.reset(own, places) if len(places) else own
            for each, own, part in self._each(belief)
            for places in [np.flatnonzero(np.isin(part.variables, columns))]
        )

    def distribution(self, belief: Beliefs) -> Product:
        return Product(self.parts, [each.distribution(own) for each, own, _ in self._each(belief)])

    def warnings(self, belief: Beliefs) -> list[Finding]:
        return [x for each, own, _ in self._each(belief) for x in as_findings(each.warnings(own))]

    def diagnostics(self, belief: Beliefs) -> dict[str, float]:
        return driver.combined_diagnostics([x.diagnostics(own) for x, own, _ in self._each(belief)])

    def recorder(self) -> "Separately | None":
        recorder = object.__new__(type(self))
        vars(recorder).update(vars(self), inner=[each.recorder() for each in self.inner])
        return None if None in recorder.inner else recorder

    def smoothed(
        self, history: Sequence[Beliefs], schedule: Schedule
    ) -> tuple[Beliefs, Iterable[Beliefs]]:
        found = [
            each.smoothed(own, self._schedule_of(part, schedule))
            for each, own, part in self._each(tuple(zip(*history, strict=True)))
        ]
        return tuple(last for last, _ in found), zip(*(each for _, each in found), strict=False)

    def _each(self, belief: Beliefs) -> Iterable[tuple[Any, Any, Part]]:
        return zip(self.inner, belief, self.parts, strict=True)

    def _schedule_of(self, part: Part, schedule: Schedule) -> Schedule:
        counters = np.array(part.variables[len(part.network.reported) :], dtype=np.int64)
        counters -= len(self.bound.network.reported)
        resets = None if schedule.resets is None else schedule.resets[:, counters]
        return schedule._replace(rows=_cells(part, schedule.rows), resets=resets)


class RandomlySeparately(Separately):
    """The same where some part's method is random."""

    is_random = True


def separately(methods: dict[int, Method], zeros: frozenset[str]) -> Method:
    """The method that filters the parts at these positions, each by its own."""
    labels = list(dict.fromkeys(map(str, methods.values())))
    label = " + ".join(labels[:3]) + " + ..." * (len(labels) > 3)
    kind = RandomlySeparately if any(x.is_random for x in methods.values()) else Separately
    return method(kind, label, methods=tuple(methods.items()), zeros=zeros)


def zero_parameters(model: Model) -> frozenset[str]:
    bound = bind(model)
    return frozenset(
        x for x, value in zip(bound.network.parameters, bound.theta, strict=False) if not value
    )


def _cells(part: Part, rows: Floats) -> Floats:
    return rows.take(part.columns, -1) if part.columns else np.full((*rows.shape[:-1], 1), np.nan)
