"""The mixture filter."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.filters.base import BuiltInFilter, Pass, Reader, read_marginals
from rn_ssm.filters.gaussian.filter import explain_failed_row
from rn_ssm.filters.gaussian.update import clip_mean, conserved_species, row_update
from rn_ssm.filters.marginals import OverTime
from rn_ssm.filters.mixture import accuracy, options, system
from rn_ssm.filters.mixture.accuracy import Discrepancy, Surprises
from rn_ssm.filters.mixture.components import Components
from rn_ssm.filters.mixture.distribution import GaussianMixture
from rn_ssm.filters.mixture.propagator import Mixture, Propagator
from rn_ssm.filters.mixture.smoother import Smoother
from rn_ssm.filters.mixture.species import choose_roles
from rn_ssm.filters.mixture.update import counted_variables, observe, update_scratch
from rn_ssm.filters.moments.checks import RECORD_SIZE, warnings_in
from rn_ssm.filters.moments.side_stops import needs_branch, on_step_grid
from rn_ssm.filters.moments.support import check_support, starting_support
from rn_ssm.filters.row_ceilings import Shortfall
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import Model
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.starts import start_normal


class MixtureBelief(NamedTuple):
    """The mixture, the one that checks it if there is one, and the reasons for doubt so far.

    `support` has the layout of a Gaussian filter's solver state, and records impossible values.
    """

    mixture: Mixture
    check: Mixture | None
    support: Floats
    discrepancy: Discrepancy = Discrepancy()
    surprises: Surprises = Surprises()
    shortfall: Shortfall = Shortfall()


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
    """

    honours = frozenset(
        {"varying rates", "timed events", "incidence", "covariates", "stationary start"}
        | {"step", "gamma noise", "hidden reals"}
    )
    size_option = "cells"
    sizes = range(1, 2**16 + 1)

    def __init__(
        self,
        model: Model,
        cells: int | None = None,
        discrete: Sequence[str] | None = None,
        axes: int | None = None,
        step: float | None = None,
    ) -> None:
        super().__init__(model)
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

    def start(self, rng: Random = NO_RANDOMNESS) -> MixtureBelief:
        return MixtureBelief(self._main.start(), self._checker.start(), self._support())

    def start_series(self, schedule: Schedule, rng: Random) -> MixtureBelief:
        """A run for the likelihood alone, as in a fit, is not checked."""
        if len(schedule.wanted):
            return self.start()
        return MixtureBelief(self._main.start(), None, self._support())

    def predict(
        self, belief: MixtureBelief, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> MixtureBelief:
        after = belief._replace(mixture=self._main.predict(belief.mixture, t0, t1))
        if belief.check is None:
            return after
        try:
            return after._replace(check=self._checker.predict(belief.check, t0, t1))
        except FilterError as error:
            return _unchecked(after, error)

    def update(
        self, belief: MixtureBelief, time: float, row: Floats, rng: Random = NO_RANDOMNESS
    ) -> tuple[MixtureBelief, float]:
        belief, loglik = self._observe(belief, time, row)
        return self._without_counters(belief), loglik

    def step_keeping_counters(
        self, belief: MixtureBelief, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[MixtureBelief, float]:
        return self._observe(self.predict(belief, t0, t1), t1, row)

    def take_stops(self, schedule: Schedule, rng: Random) -> Iterator[tuple[MixtureBelief, float]]:
        chain = on_step_grid(self.bound, schedule)
        for r, (belief, loglik) in enumerate(super().take_stops(chain, rng)):
            if needs_branch(self.bound, chain.times[r], schedule.times[r]):
                belief = self.predict(belief, chain.times[r], schedule.times[r])
            yield belief, loglik

    def smooth_series(self, schedule: Schedule, rng: Random, read: Reader = read_marginals) -> Pass:
        chain = on_step_grid(self.bound, schedule)
        belief = self.start_series(chain, rng)
        logliks = np.zeros(len(chain.times))
        filtered = []
        for r, (t0, t1, row) in enumerate(chain.stops(self.bound.network.start_time)):
            belief = self.predict(belief, t0, t1)
            if row is not None:
                belief, logliks[r] = self._observe(belief, t1, row)
            filtered.append(belief.mixture)
            if row is not None:
                belief = self._without_counters(belief)

        last_row = np.flatnonzero(chain.is_row).max(initial=-1)
        smoother = Smoother(self._main)
        smoothed = filtered[-1].components
        wanted = set(schedule.wanted)
        marginals = {}
        for r in reversed(range(min(wanted, default=len(filtered)), len(filtered))):
            if r < last_row:
                steps = filtered[r + 1].tally[system.STEPS] - filtered[r].tally[system.STEPS]
                interval = (float(chain.times[r]), float(chain.times[r + 1]))
                before = filtered[r].components
                smoothed = smoother.back(smoothed, before, interval, steps, chain.is_row[r])
            else:
                smoothed = filtered[r].components
            if r in wanted:
                shown = filtered[r]._replace(components=smoothed)
                if needs_branch(self.bound, chain.times[r], schedule.times[r]):
                    shown = self._main.predict(shown, chain.times[r], schedule.times[r])
                marginals[r] = read(GaussianMixture(self.bound.network, shown.components), r)
        return Pass(logliks, OverTime([marginals[r] for r in schedule.wanted]), belief)

    def distribution(self, belief: MixtureBelief) -> GaussianMixture:
        return GaussianMixture(self.bound.network, belief.mixture.components)

    def diagnostics(self, belief: MixtureBelief) -> dict[str, float]:
        figures = {"most_components": max(float(belief.mixture.tally[system.COMPONENTS]), 1.0)}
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

    def warnings(self, belief: MixtureBelief) -> list[str]:
        more = max(2 * round(self._main.resolution.cells), 32)
        network = self.bound.network
        found = belief.discrepancy.warnings(f"Try 'mixture:{more}', or compare with 'bootstrap'.")
        found += warnings_in(belief.support, network)
        found += belief.surprises.warnings() or belief.shortfall.warnings()
        tally = belief.mixture.tally
        found += warnings_in(tally[system.EVENT_RECORD :], network)
        if tally[system.NEGATIVE_RATE]:
            reaction = network.reactions[int(tally[system.NEGATIVE_RATE]) - 1]
            found.append(
                f"At time {tally[system.NEGATIVE_TIME]:g}, the propensity of {reaction.label} "
                f"({reaction.where}) was negative. Check that rate, or compare with 'bootstrap'."
            )
        return found

    def _support(self) -> Floats:
        bounds = starting_support(self.bound, *start_normal(self.bound))
        return np.append(np.zeros(RECORD_SIZE), bounds)

    def _observe(
        self, belief: MixtureBelief, time: float, row: Floats
    ) -> tuple[MixtureBelief, float]:
        if np.isnan(row).all():
            return belief, 0.0
        mixture, loglik, column, surprise = self._conditioned(self._main, belief.mixture, time, row)
        misfit = accuracy.misfit(self.bound, mixture.components, float(time), row, loglik)
        if misfit > surprise and len(row) > 1:
            column = "the row"
        surprise = max(surprise, misfit)
        surprises = belief.surprises.after(float(time), column, surprise)
        support = belief.support.copy()
        check_support(support, float(time), row)
        after = belief._replace(mixture=mixture, support=support, surprises=surprises)
        if belief.check is None:
            return after, loglik
        shortfall = accuracy.shortfall_after(
            belief.shortfall, self.bound, mixture.components, float(time), row, loglik
        )
        after = after._replace(shortfall=shortfall)
        try:
            check, other, _, _ = self._conditioned(self._checker, belief.check, time, row)
        except FilterError as error:
            return _unchecked(after, error), loglik
        reported = len(self.bound.network.reported)
        square = accuracy.squared_distance(
            mixture.components, check.components, self._size, reported
        )
        discrepancy = belief.discrepancy.after(float(time), square, other - loglik)
        return after._replace(check=check, discrepancy=discrepancy), loglik

    def _conditioned(
        self, propagator: Propagator, mixture: Mixture, time: float, row: Floats
    ) -> tuple[Mixture, float, str, float]:
        """Also the log-likelihood, and the most surprising column with its distance in sds."""
        before = mixture.components
        rows = before.rows.copy()
        labels = before.labels.copy()
        discrete = propagator.roles.discrete
        counted = counted_variables(self.bound.network, propagator.resolution.cells > 1)
        scratch = update_scratch(propagator.layout.size, len(row))
        count, loglik, column, surprise = observe(
            self._laws, counted, rows, labels, discrete, float(time), row, self.bound.theta, scratch
        )
        if not math.isfinite(loglik):
            mean = before.weights @ before.means(self._size)
            raise FilterError(explain_failed_row(self.bound, mean, time, row, column, loglik))
        if len(rows) == 1:
            clip_mean(rows[0, 1:], conserved_species(self.bound.network))
        after = mixture._replace(components=Components(rows[:count], labels[:count]))
        return after, loglik, self.bound.network.source_columns[column], surprise

    def _without_counters(self, belief: MixtureBelief) -> MixtureBelief:
        if not self.bound.network.counters:
            return belief

        def reset(mixture: Mixture) -> Mixture:
            components = mixture.components.reset(self._size, self.counters.start, self._size)
            return mixture._replace(components=components)

        return belief._replace(
            mixture=reset(belief.mixture), check=belief.check and reset(belief.check)
        )


def _unchecked(belief: MixtureBelief, error: FilterError) -> MixtureBelief:
    return belief._replace(check=None, discrepancy=belief.discrepancy._replace(failure=str(error)))
