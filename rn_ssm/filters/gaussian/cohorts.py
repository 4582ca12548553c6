"""The Gaussian filters with dwell times: the belief also holds a count for each cohort.

Time goes in ticks. In each, the cohorts lose half a tick's leavers, the other reactions move the
moments, the cohorts lose the other half (Strang 1968), and the arrivals become a new cohort.
Leaving is multinomial, so its means and covariances are exact. Rows see cohorts only by regression.
"""

import copy
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError
from rn_ssm.filters.base import BuiltInFilter
from rn_ssm.filters.distributions import Normal
from rn_ssm.filters.gaussian.smoother import Link, pseudo_inverse, smoothed_backwards
from rn_ssm.filters.moments.belief import Moments, positions, unknowns
from rn_ssm.filters.moments.chain import chain_step
from rn_ssm.filters.moments.equations import moment_equations
from rn_ssm.filters.moments.expectations import Closure
from rn_ssm.filters.moments.flow import MomentFlow
from rn_ssm.filters.moments.support import opening_record
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.instants import slack
from rn_ssm.model.parts import Event
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.draws import jump_moments
from rn_ssm.process.dwell import Ageing, without_dwells
from rn_ssm.process.events import event_segments, opening_events
from rn_ssm.process.starts import start_normal
from rn_ssm.process.stationary import before_start, in_whole_steps, settling_time
from rn_ssm.process.steps import step_count

# The shortest mean dwell time has about so many ticks, or up to twice as many.
TICKS = 8
# A gap is cut into the nearest number of ticks. No usual gap lies on this threshold.
_NEARLY_HALF = 0.5371
MAX_TICKS = 200_000
MAX_COHORTS = 1500
# Conserved totals make a covariance singular.
_RIDGE = 1e-9
_REMEDY = "Check the rates, or try 'bootstrap'."

# For each species that dwells, the bytes of its cohorts' ages.
Ages = tuple[bytes, ...]


class Aged(NamedTuple):
    """Moments of the variables, then of each dwelling species' losses, then of all the cohorts.

    Attributes:
        slopes: For a smoother, those of the mean in the mean at the last stop.
        link: For a smoother, the prediction at this stop, and the gain back to the last.
        leaving: For a smoother, the covariance at this stop before its counters were reset.
    """

    mean: Floats
    covariance: Floats
    solver_state: Floats
    ages: Ages
    slopes: Floats | None = None
    link: tuple[Moments, Floats] | None = None
    leaving: Floats | None = None

    def first(self, size: int) -> Moments:
        return Moments.of(self.mean[:size], self.covariance[:size, :size], self.solver_state)

    def mapped(self, T: Floats, noise: Floats | float = 0.0, ages: Ages | None = None) -> "Aged":
        slopes = None if self.slopes is None else T @ self.slopes
        covariance = T @ self.covariance @ T.T + noise
        ages = self.ages if ages is None else ages
        return Aged(T @ self.mean, covariance, self.solver_state, ages, slopes, *self[5:])

    def with_first(self, moments: Moments, places: Ints, slopes: Floats) -> "Aged":
        """After the first variables have moved to these moments, by a map with these slopes.

        `places` has those of their covariance among the moments.
        """
        mean, Q, size = self.mean.copy(), self.covariance.copy(), len(places)
        mean[:size] = moments.moments[:size]
        Q[:size, :size] = moments.moments[places]
        Q[:size, size:] = slopes @ Q[:size, size:]
        Q[size:, :size] = Q[:size, size:].T
        total = self.slopes
        total = None if total is None else np.vstack([slopes @ total[:size], total[size:]])
        return Aged(mean, Q, moments.solver_state, self.ages, total, self.link, self.leaving)


class _Leaving(NamedTuple):
    """z ← T z, with noise along each column of `axes`, whose variance is `variances` @ z."""

    T: Floats
    axes: Floats
    variances: Floats
    ages: Ages


class _Flow:
    """Moves an Aged belief. The maps of a tick depend only on the ages, and so are kept."""

    def __init__(self, bound: BoundModel, closure: Closure) -> None:
        self.bound = bound
        self._ageings = [Ageing(bound, species) for species in bound.network.dwells]
        inner = without_dwells(bound)
        self._size = size = len(inner.network.variables)
        equations = (chain_step if bound.step else moment_equations)(inner.network, closure, size)
        self._pairs = MomentFlow(inner, equations, 2 * size, _REMEDY, is_normal=True)
        self._own, self._crossed = np.hsplit(positions(2 * size)[:size], 2)
        self._blank = np.zeros(unknowns(2 * size))
        self._blank[self._crossed.diagonal()] = 1
        self._jumps = jump_moments(bound)
        # A power of 2, so that it seldom changes as an optimiser moves the dwell times.
        shortest = min(each.shortest for each in self._ageings)
        self._tick = bound.step or 2.0 ** math.floor(math.log2(shortest / TICKS))
        self._earliest = min(
            min(x.fixed) if len(x.fixed) == len(x.reactions) else 0 for x in self._ageings
        )
        self._leaving = functools.lru_cache(maxsize=512)(self._leaving_map)
        self._pulse = functools.lru_cache(maxsize=256)(self._until_pulse)
        self._closing = functools.lru_cache(maxsize=256)(self._closing_map)

    def opened(self) -> Aged:
        """The given start, whose molecules have just arrived."""
        mean, covariance = start_normal(self.bound)
        record = opening_record(self.bound, mean, covariance)
        belief = Aged(mean, covariance, record, (b"",) * len(self._ageings))
        return self._closed(belief.mapped(np.eye(self._size, len(mean))), 0.0, self._tick)

    def predict(self, belief: Aged, t0: float, t1: float) -> Aged:
        if t1 - t0 > MAX_TICKS * self._tick:
            raise FilterError(
                f"From time {t0:g} to {t1:g}, the dwell times need more than {MAX_TICKS:,} ticks "
                f"of {self._tick:g}. Write so short a time as a rate, or try 'bootstrap'."
            )
        for now, end, events in event_segments(self.bound, t0, t1):
            while now < end:
                stop = now + self._pulse(belief.ages)
                stop = end if stop > end - 4 * slack(end) else max(stop, np.nextafter(now, end))
                count = math.floor((stop - now) / self._tick + _NEARLY_HALF)
                count = int(step_count(now, stop, self._tick)) if self.bound.step else count
                later = stop if count <= 1 else now + (stop - now) / count
                belief, now = self._ticked(belief, now, later), later
            belief = self.jumped(belief, end, events)
        return belief

    def jumped(self, belief: Aged, time: float, events: list[Event]) -> Aged:
        """What events add has just arrived. What they take is taken from all cohorts alike."""
        if not events:
            return belief
        size = self._size
        Q = belief.covariance[:size, :size]
        pair = Moments.of(
            np.tile(belief.mean[:size], 2), np.tile(Q, (2, 2)), belief.solver_state.copy()
        )
        pair = self._pairs.jumped(pair, time, events)
        belief = belief.with_first(
            pair, self._own, pair.covariance[:size, size:] @ pseudo_inverse(Q)
        )
        T = np.eye(len(belief.mean))
        for ageing, lost, own, _ in self._layout(belief.ages):
            if belief.mean[ageing.variable] < belief.mean[own].sum():
                T[lost, own], T[lost, ageing.variable] = 1, -1
        return self._closed(belief.mapped(T), 0.0, self._tick)

    def _layout(self, ages: Ages) -> Iterable[tuple[Ageing, int, slice, Floats]]:
        """For each species: its Ageing, the place of its losses and of its cohorts, their ages."""
        stop = self._size
        for g, (ageing, packed) in enumerate(zip(self._ageings, ages, strict=True)):
            own = np.frombuffer(packed).reshape(-1, 2)
            stop += len(own)
            yield ageing, self._size - len(ages) + g, slice(stop - len(own), stop), own

    def _until_pulse(self, ages: Ages) -> float:
        """A tick ends where molecules that came at one instant all leave."""
        soonest = math.inf
        for ageing, _, _, own in () if self.bound.step else self._layout(ages):
            for time in ageing.fixed:
                left = time - own[own[:, 0] == own[:, 1], 0]
                soonest = left[left > ageing.rounding(time)].min(initial=soonest)
        return soonest

    def _ticked(self, belief: Aged, begin: float, end: float) -> Aged:
        size, span = self._size, float(f"{end - begin:.13g}")
        if not self.bound.step:
            belief = self._after_leaving(belief, span / 2)
        # A frozen copy whose covariance with the variables is I ends with the slopes of the flow.
        before = self._blank.copy()
        before[:size], before[self._own] = belief.mean[:size], belief.covariance[:size, :size]
        pair = Moments(before.copy(), belief.solver_state.copy())
        self._pairs.move(pair, Moments(before, belief.solver_state), begin, end)
        belief = belief.with_first(pair, self._own, pair.moments[self._crossed])
        if self.bound.step:
            belief = self._thinned(belief, newest=0.0)
            return self._closed(self._after_leaving(belief, span), 0.0, span)
        belief = self._thinned(belief, newest=0.5)
        belief = self._closed(self._after_leaving(belief, span / 2), span, span)
        return self._after_leaving(belief, 0.0) if span > self._earliest else belief

    def _after_leaving(self, belief: Aged, span: float) -> Aged:
        T, axes, variances, ages = self._leaving(belief.ages, span)
        noise = axes * (variances @ np.maximum(belief.mean, 0)) @ axes.T
        return belief.mapped(T, noise, ages)

    def _leaving_map(self, ages: Ages, span: float) -> _Leaving:
        unit = np.eye(self._size + sum(map(len, ages)) // 16)
        means, spreads = (unit[:, : len(each)] @ each for each in self._jumps)
        T, axes, variances, later = unit.copy(), [], [], []
        for ageing, _, own, cohorts in self._layout(ages):
            for j, [share] in zip(ageing.reactions, ageing.shares(cohorts, span), strict=True):
                axes += [
                    means[:, j, None] - unit[:, own],
                    np.diag(spreads[:, j] ** 0.5)[:, spreads[:, j] > 0],
                ]
                variances += [
                    share[:, None] * unit[own],
                    np.tile(share @ unit[own], (axes[-1].shape[1], 1)),
                ]
                T[:, own] += axes[-2] * share
            axes.append(T[:, own] - unit[:, own])
            variances.append(-unit[own])
            later.append((cohorts + span).tobytes())
        return _Leaving(T, np.hstack(axes), np.vstack(variances), tuple(later))

    def _thinned(self, belief: Aged, newest: float) -> Aged:
        """Share the losses among the cohorts. Arrivals were exposed for the share `newest`."""
        if not any(belief.mean[self._size - len(belief.ages) : self._size].tolist()):
            return belief
        for ageing, lost, own, _ in self._layout(belief.ages):
            losses = belief.mean[lost]
            unit = np.eye(len(belief.mean))
            arrivals = unit[ageing.variable] + unit[lost] - unit[own].sum(axis=0)
            exposed = np.vstack([unit[own], newest * arrivals])
            weights = (exposed @ belief.mean).clip(1e-300)
            shares, rate = weights / weights.sum(), min(max(losses, 0) / weights.sum(), 1)
            taken = np.outer(shares, unit[lost] - rate * exposed.sum(axis=0)) + rate * exposed
            T, noise = unit.copy(), np.zeros_like(unit)
            T[own] -= taken[:-1]
            T[lost] = 0
            spread = np.diag(shares) - np.outer(shares, shares)
            noise[own, own] = max(losses, 0) * (1 - rate) * spread[:-1, :-1]
            belief = belief.mapped(T, noise)
        return belief

    def _closed(self, belief: Aged, width: float, span: float) -> Aged:
        """With a new cohort for whatever the others do not hold."""
        T, ages = self._closing(belief.ages, width, span)
        return self._thinned(belief, newest=0.0).mapped(T, ages=ages)

    def _closing_map(self, ages: Ages, width: float, span: float) -> tuple[Floats, Ages]:
        unit = np.eye(self._size + sum(map(len, ages)) // 16)
        if len(unit) > MAX_COHORTS:
            raise FilterError(
                f"The dwell times need more than {MAX_COHORTS:,} cohorts of {self._tick:g}. Use a "
                "longer step, write the shortest time as a rate, or try 'bootstrap'."
            )
        rows, later = [unit[: self._size]], []
        for ageing, _, own, cohorts in self._layout(ages):
            closing = ageing.closed(cohorts, width, span, self._tick / 2 * (not self.bound.step))
            table = np.vstack([unit[ageing.variable] - unit[own].sum(axis=0), unit[own]])
            rows.append(np.add.reduceat(table[: closing.kept], closing.firsts))
            later.append(closing.ages.tobytes())
        return np.vstack(rows), tuple(later)


class WithCohorts(BuiltInFilter[Aged]):
    """`engine` is the plain filter, which takes the rows."""

    def __init__(self, engine: Any, closure: Closure) -> None:
        super().__init__(engine.model)
        self._engine = engine
        self._closure = closure
        self._flow = _Flow(self.bound, closure)
        self._size = len(self.bound.network.variables)
        self._unit = np.eye(self._size)
        self._records = False

    @functools.cached_property
    def _start(self) -> Aged:
        bound, belief = self.bound, self._flow.opened()
        now = bound.network.start_time
        if bound.network.is_stationary:
            length = in_whole_steps(bound, settling_time(bound))
            settled = _Flow(before_start(bound), self._closure).predict(belief, now - length, now)
            counters = np.arange(len(bound.network.reported), self._size)
            belief = self.reset(settled, counters)._replace(solver_state=belief.solver_state)
        return self._flow.jumped(belief, now, opening_events(bound))

    def start(self, rng: Random = NO_RANDOMNESS) -> Aged:
        return self._start

    def predict(self, belief: Aged, t0: float, t1: float, rng: Random = NO_RANDOMNESS) -> Aged:
        if not self._records:
            return self._flow.predict(belief, float(t0), float(t1))
        if belief.slopes is None:
            belief = belief._replace(slopes=np.eye(len(belief.mean)), leaving=belief.covariance)
        after = self._flow.predict(belief, float(t0), float(t1))
        assert after.slopes is not None
        assert belief.leaving is not None
        gain = (after.slopes @ belief.leaving).T @ pseudo_inverse(after.covariance)
        return after._replace(slopes=None, link=(after.first(len(after.mean)), gain))

    def condition(self, belief: Aged, time: float, row: Floats) -> tuple[Aged, float]:
        size, Q = self._size, belief.covariance
        after, loglik = self._engine.condition(belief.first(size), time, row)
        prior = Q[:size, :size]
        ridged = prior + np.diag(_RIDGE * np.abs(prior.diagonal()) + _RIDGE**1.5)
        gain = lapack.dgesv(ridged, Q[:size])[2]
        gain[:, :size] = self._unit
        mean = belief.mean + (after.mean - belief.mean[:size]) @ gain
        Q = Q + gain.T @ (after.covariance - prior) @ gain
        return Aged(mean, Q, after.solver_state, *belief[3:]), loglik

    def reset(self, belief: Aged, columns: Ints) -> Aged:
        T = np.eye(len(belief.mean))
        if self._records and belief.slopes is None and belief.link:
            belief = belief._replace(slopes=T.copy(), leaving=belief.covariance)
        T[columns] = 0
        return belief.mapped(T)

    def distribution(self, belief: Aged) -> Normal:
        return Normal(
            self.bound.network,
            belief.mean[: self._size],
            belief.covariance[: self._size, : self._size],
        )

    def warnings(self, belief: Aged) -> list[Finding]:
        return self._engine.warnings(belief.first(self._size))

    def diagnostics(self, belief: Aged) -> dict[str, float]:
        return self._engine.diagnostics(belief.first(self._size))

    def recorder(self) -> "WithCohorts":
        recorder = copy.copy(self)
        recorder._records = True
        return recorder

    def smoothed(self, history: Sequence[Aged], schedule: Schedule) -> tuple[Aged, Iterable[Aged]]:
        links = [Link(x.first(len(x.mean)), *x.link) for x in history if x.link]
        pairs = zip(smoothed_backwards(links), reversed(history), strict=True)
        return history[-1], (
            x._replace(mean=own.mean, covariance=own.covariance) for own, x in pairs
        )
