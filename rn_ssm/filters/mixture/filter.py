"""The mixture filter."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError
from rn_ssm.filters.base import BuiltInFilter
from rn_ssm.filters.budget import allowance, checked_budget
from rn_ssm.filters.gaussian.filter import explain_failed_row
from rn_ssm.filters.gaussian.update import clip_mean, conserved_species, row_update
from rn_ssm.filters.mixture import accuracy, options, system
from rn_ssm.filters.mixture.accuracy import Discrepancy
from rn_ssm.filters.mixture.components import Components
from rn_ssm.filters.mixture.distribution import GaussianMixture
from rn_ssm.filters.mixture.propagator import Mixture, OverBudget, Propagator, over_budget
from rn_ssm.filters.mixture.smoother import Smoother
from rn_ssm.filters.mixture.species import choose_roles
from rn_ssm.filters.mixture.update import counted_variables, observe, row_work, update_scratch
from rn_ssm.filters.moments.checks import findings_in
from rn_ssm.filters.moments.support import check_support, opening_record
from rn_ssm.filters.row_ceilings import Shortfall, surprise
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding, noted
from rn_ssm.model.model import Model
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.starts import start_normal


class MixtureBelief(NamedTuple):
    """The mixture, the one that checks it if there is one, and the reasons for doubt so far.

    `support` has the layout of a Gaussian filter's solver state, and records impossible values.
    `rows` counts those so far, and `series_rows` those of the whole series if that is known.
    `flow_errors` has the two sums behind `flow_error`, which only `auto` works out.
    """

    mixture: Mixture
    check: Mixture | None
    support: Floats
    discrepancy: Discrepancy = Discrepancy()
    surprises: tuple[Finding, ...] = ()
    shortfall: Shortfall = Shortfall()
    rows: int = 0
    series_rows: int | None = None
    flow_errors: Floats = np.zeros(2)

    @property
    def work(self) -> float:
        return float(sum(each.tally[system.WORK] for each in (self.mixture, self.check) if each))


class MixtureFilter(BuiltInFilter[MixtureBelief]):
    """A Gaussian-sum projection filter, whose belief is Σ w N(μ, Q).

    Each component has exact counts of the discrete species, as in the method of conditional moments
    (Hasenauer, Wolf, Kazeroonian and Theis 2014), and follows the GPF in the rest. Components are
    kept narrow by splitting and merging them on a grid of cells that moves with the belief.

    Args:
        model: The model of one series.
        cells: The cells across the belief along each axis. With 1 alone, it is the GPF.
        discrete: The species that have exact counts. By default, those with a few copies at most,
            and, while they are rare, those that can die out or of which one molecule matters.
        axes: 1 or 2. By default a second is used while the belief is not thin across the first.
        step: The time between regroupings. By default it follows the belief's rates.
        max_series_work: The most operations for a whole series, as for `exact`.
    """

    honours = frozenset(
        {"varying rates", "timed events", "incidence", "covariates", "stationary start"}
        | {"step", "gamma noise", "hidden reals"}
    )
    size_option = "cells"
    sizes = range(1, 2**16 + 1)
    coarse_size = 12

    def __init__(
        self,
        model: Model,
        cells: int | None = None,
        discrete: Sequence[str] | None = None,
        axes: int | None = None,
        step: float | None = None,
        max_series_work: float = math.inf,
    ) -> None:
        super().__init__(model)
        self.max_series_work = checked_budget("mixture", "max_series_work", max_series_work)
        network = self.bound.network
        options.check_size(network)
        self._named = options.checked_species(network, discrete)
        self._size = len(network.variables)
        self._laws = row_update(network)
        roles = choose_roles(self.bound, self._named, automatic=cells != 1)
        self._main = Propagator(self.bound, roles, options.resolution_of(roles, cells, axes, step))

    @functools.cached_property
    def _checker(self) -> Propagator:
        roles = self._main.roles
        if self._main.resolution.cells == 1:
            roles = choose_roles(self.bound, self._named, automatic=True)
        return Propagator(self.bound, roles, accuracy.checking_resolution(self._main.resolution))

    @functools.cached_property
    def _directions(self) -> float:
        """How many the belief may be far from normal in. The grid resolves at most two."""
        network = self.bound.network
        changes = network.stoichiometry[self._main.roles.gridded]
        reals = np.count_nonzero(~changes.any(axis=1)) if network.reals else 0
        return float(np.linalg.matrix_rank(changes) + reals) if changes.size else 0.0

    def start(self, rng: Random = NO_RANDOMNESS) -> MixtureBelief:
        return self._start(is_checked=True)

    def start_series(self, schedule: Schedule, rng: Random) -> MixtureBelief:
        """A run for the likelihood alone, as in a fit, is not checked."""
        belief = self._start(is_checked=len(schedule.wanted) > 0)
        return belief._replace(series_rows=int(schedule.is_row.sum()))

    def predict(
        self, belief: MixtureBelief, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> MixtureBelief:
        most_work = belief.mixture.tally[system.WORK] + self._work_left(belief, t0)
        after = belief._replace(mixture=self._main.predict(belief.mixture, t0, t1, most_work))
        if belief.check is None:
            return after
        most_work = belief.check.tally[system.WORK] + self._work_left(after, t1)
        try:
            return after._replace(check=self._checker.predict(belief.check, t0, t1, most_work))
        except FilterError as error:
            return _unchecked(after, error)

    def condition(
        self, belief: MixtureBelief, time: float, row: Floats
    ) -> tuple[MixtureBelief, float]:
        belief = belief._replace(rows=belief.rows + 1)
        if np.isnan(row).all():
            return belief, 0.0
        time = float(time)
        mixture, loglik = self._conditioned(self._main, belief.mixture, time, row)
        prior, posterior = belief.mixture.components, mixture.components

        def variances() -> tuple[Floats, Floats]:
            _, before = accuracy.overall_moments(prior, self._size)
            return before, accuracy.overall_moments(posterior, self._size)[1]

        likeliest = posterior.means(self._size)[posterior.weights.argmax()]
        found = surprise(self.bound, (time, row, loglik), likeliest, variances)
        support = belief.support.copy()
        check_support(support, time, row)
        surprises = noted(belief.surprises, found)
        after = belief._replace(mixture=mixture, support=support, surprises=surprises)
        if belief.check is None:
            return after, loglik
        shortfall = accuracy.shortfall_after(
            belief.shortfall, self.bound, posterior, time, row, loglik
        )
        after = after._replace(shortfall=shortfall)
        try:
            check, other = self._conditioned(self._checker, belief.check, time, row)
        except FilterError as error:
            return _unchecked(after, error), loglik
        reported = len(self.bound.network.reported)
        squares = accuracy.squared_distances(posterior, check.components, self._size, reported)
        discrepancy = belief.discrepancy.after(time, squares, other - loglik)
        return after._replace(check=check, discrepancy=discrepancy), loglik

    def reset(self, belief: MixtureBelief, columns: Ints) -> MixtureBelief:
        def reset(mixture: Mixture) -> Mixture:
            return mixture._replace(components=mixture.components.reset(self._size, columns))

        return belief._replace(
            mixture=reset(belief.mixture), check=belief.check and reset(belief.check)
        )

    def recorder(self) -> "MixtureFilter":
        return self

    def smoothed(
        self, history: Sequence[MixtureBelief], schedule: Schedule
    ) -> tuple[MixtureBelief, Iterable[MixtureBelief]]:
        return history[-1], self._backwards(history, schedule)

    def distribution(self, belief: MixtureBelief) -> GaussianMixture:
        return GaussianMixture(self.bound.network, belief.mixture.components)

    def diagnostics(self, belief: MixtureBelief) -> dict[str, float]:
        figures = {"most_components": max(float(belief.mixture.tally[system.COMPONENTS]), 1.0)}
        figures |= {"work": belief.work, "most_directions": self._directions}
        if belief.check is None and not belief.discrepancy.failure:
            return figures
        return belief.discrepancy.figures() | figures

    def choices(self, belief: MixtureBelief) -> dict[str, Any]:
        """What it has chosen so far: the most cells and axes, the mean step, and the species."""
        tally = belief.mixture.tally.tolist()
        roles = self._main.roles
        names = [self.bound.network.species[a] for a in roles.discrete]
        for d in np.flatnonzero(roles.is_partial):
            names[d] += f" below {roles.ceilings[d]}"
        return {
            "discrete": names,
            "cells": max(round(tally[system.FIRST_CELLS]), 1),
            "axes": 1 + (tally[system.SECOND_CELLS] > 1),
            "step": float(f"{tally[system.DURATION] / max(tally[system.STEPS], 1):.2g}"),
        }

    def warnings(self, belief: MixtureBelief) -> list[Finding]:
        network = self.bound.network
        found = belief.discrepancy.findings(max(2 * round(self._main.resolution.cells), 32))
        found += findings_in(belief.support, network)
        found += belief.surprises or belief.shortfall.findings()
        return found + findings_in(belief.mixture.tally[system.RECORD :], network)

    def _start(self, is_checked: bool) -> MixtureBelief:
        mixture = self._main.start(self.max_series_work)
        check = self._checker.start(self.max_series_work) if is_checked else None
        return MixtureBelief(mixture, check, opening_record(self.bound, *start_normal(self.bound)))

    def _work_left(self, belief: MixtureBelief, time: float) -> float:
        left = allowance(self.max_series_work, belief.rows, belief.series_rows) - belief.work
        if left < 0:
            raise over_budget(time)
        return left

    def _backwards(
        self, history: Sequence[MixtureBelief], schedule: Schedule
    ) -> Iterator[MixtureBelief]:
        intervals = list(schedule.intervals(self.bound.network))
        last_row = np.flatnonzero(schedule.is_row).max(initial=-1)
        smoother = Smoother(self._main)
        for r, belief in reversed(list(enumerate(history))):
            mixture = belief.mixture
            if r >= last_row:
                smoothed = mixture.components
            else:
                steps = history[r + 1].mixture.tally[system.STEPS] - mixture.tally[system.STEPS]
                interval, reset = intervals[r + 1][:2], intervals[r][-1]
                smoothed = smoother.back(smoothed, mixture.components, interval, steps, reset)
            yield belief._replace(mixture=mixture._replace(components=smoothed), check=None)

    def _conditioned(
        self, propagator: Propagator, mixture: Mixture, time: float, row: Floats
    ) -> tuple[Mixture, float]:
        before = mixture.components
        rows = before.rows.copy()
        labels = before.labels.copy()
        discrete = propagator.roles.discrete
        counted = counted_variables(self.bound.network, propagator.resolution.cells > 1)
        scratch = update_scratch(propagator.layout.size, len(row))
        count, loglik, column = observe(
            self._laws, counted, rows, labels, discrete, float(time), row, self.bound.theta, scratch
        )
        if not math.isfinite(loglik):
            mean = before.weights @ before.means(self._size)
            raise FilterError(explain_failed_row(self.bound, mean, time, row, column, loglik))
        if len(rows) == 1:
            clip_mean(rows[0, 1:], conserved_species(self.bound.network))
        after = Mixture(Components(rows[:count], labels[:count]), mixture.tally)
        return after.spending(row_work(self._laws, before, row)), loglik


def _unchecked(belief: MixtureBelief, error: FilterError) -> MixtureBelief:
    """The belief once the second run has failed, with that run's work still counted."""
    if isinstance(error, OverBudget):
        raise error
    mixture = belief.mixture.spending(belief.work - belief.mixture.tally[system.WORK])
    discrepancy = belief.discrepancy._replace(failure=str(error))
    return belief._replace(mixture=mixture, check=None, discrepancy=discrepancy)
