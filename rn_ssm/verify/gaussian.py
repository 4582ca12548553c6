"""The Gaussian projection filter, with an estimate of its own error from `cumulants`."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rn_ssm.arrays import Flags, Floats, Ints, Numeric
from rn_ssm.filters import driver
from rn_ssm.filters.base import BuiltInFilter
from rn_ssm.filters.distributions import Normal
from rn_ssm.filters.gaussian.filter import GaussianProjection
from rn_ssm.filters.moments.belief import Moments
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding
from rn_ssm.model.expressions import names_in
from rn_ssm.model.features import features_of
from rn_ssm.model.model import Model
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import NO_RANDOMNESS, Random
from rn_ssm.process.events import event_segments, is_affine, new_values
from rn_ssm.process.observations import row_moments
from rn_ssm.process.starts import draw_starts
from rn_ssm.process.watchers import switching_variables
from rn_ssm.verify.cumulants import Expansion, Neglected, beyond_series, conditioned, moved
from rn_ssm.verify.promise import LEAST_SD, Tally, mean_square


class _Settings(NamedTuple):
    """The first three were set by comparing the estimate with the true error, in the study."""

    # The estimate was within a factor of 1.5 of the error, or above it, while skewness was below 1.
    most_skewness: float = 1.0
    margin: float = 1.5
    # An excess kurtosis of 0.5 moves a mean by up to 0.07 sd. A skewed law may have 2 γ² more.
    most_kurtosis: float = 0.5
    # A row's own cumulants are from differences, with the prior moved by this share of an sd.
    tilt: float = 0.1
    # A belief that is wide beside its mean, or on a few molecules, may have two even humps, which
    # no third cumulant shows. That is harmless only if it relaxes `fast` times within a row's gap.
    most_variation: float = 0.6
    few: float = 20.0
    fast: float = 30.0
    # A row feels a variable if so many of its sds move the reading by this share of its own.
    felt_reach: float = 5.0
    felt: float = 0.03
    # One expansion serves while no count changes by more than this share.
    most_change: float = 0.3
    most_halvings: int = 6
    # The work grows as the fourth power of this.
    most_variables: int = 100
    start_draws: int = 10_000


SETTINGS = _Settings()


class Checked(NamedTuple):
    """A normal belief and its errors.

    Attributes:
        moments: The filter's own belief.
        neglected: None once the estimate cannot be trusted.
        tally: The squared errors of the means and of the sds.
        skewness: The greatest of a reported variable, at a stop.
        firings: Each reaction's, roughly, since the last row.
        loglik: The error of the log-likelihood.
        loglik_squares: The sum of the squares of its terms.
    """

    moments: Moments
    neglected: Neglected | None
    tally: Tally = Tally()
    skewness: float = 0.0
    firings: Numeric = 0.0
    loglik: float = 0.0
    loglik_squares: float = 0.0


class CheckedGaussian(BuiltInFilter[Checked]):
    """It gives what `gpf` gives. Its errors are infinite where they cannot be estimated."""

    honours = GaussianProjection.honours - {"dwell times"}

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._inner = GaussianProjection(model)
        network = self.bound.network
        self._reported = len(network.reported)
        in_rates = names_in(*(each.propensity for each in network.reactions))
        laws = (each.law for each in network.observations)
        in_laws = names_in(*(tree for law in laws for tree in law.arguments))
        self._in_rates = np.isin(network.variables, list(in_rates))
        self._observed = np.isin(network.variables, list(in_laws))

    def start(self, rng: Random = NO_RANDOMNESS) -> Checked:
        moments = self._inner.start()
        if not can_estimate(self.bound.network):
            return Checked(moments, None)
        neglected = Neglected.of(moments.mean[None])
        if self.bound.network.is_stationary:
            expansion = self._expansion(moments, self.bound.network.start_time)
            rates = np.abs(np.linalg.eigvals(expansion.jacobian).real)
            slowest = rates[rates > 1e-9 * rates.max()].min(initial=math.inf)
            neglected = moved(neglected, moments.covariance, expansion, SETTINGS.fast / slowest)
        elif self.bound.network.start_laws:
            starts = draw_starts(self.bound, SETTINGS.start_draws, np.random.default_rng(0))
            neglected = Neglected.of(starts)
        return Checked(moments, neglected)

    def belief_from(self, states: Floats) -> Checked:
        is_known = can_estimate(self.bound.network)
        neglected = Neglected.of(states) if is_known else None
        return Checked(self._inner.belief_from(states), neglected)

    def predict(
        self, belief: Checked, t0: float, t1: float, rng: Random = NO_RANDOMNESS
    ) -> Checked:
        return self._tallied(self._moved(belief, t0, t1))

    def assimilate(
        self, belief: Checked, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[Checked, float]:
        return self.condition(self._moved(belief, t0, t1), t1, row)

    def condition(self, belief: Checked, time: float, row: Floats) -> tuple[Checked, float]:
        prior = belief.moments
        posterior, loglik = self._inner.condition(prior, time, row)
        if belief.neglected is None:
            return belief._replace(moments=posterior), loglik
        precision = _precision(prior)
        own_third, kurtosis = self._skewed_by_row(prior, posterior, time, row)
        shift = posterior.mean - prior.mean
        neglected, error = conditioned(
            belief.neglected, precision, shift, posterior.covariance, own_third
        )
        narrowing = posterior.covariance.diagonal() / prior.covariance.diagonal().clip(1e-12)
        neglected = neglected._replace(fourth=belief.neglected.fourth * narrowing**4)
        beyond = beyond_series(self.bound.network.stoichiometry, belief.firings, precision, shift)
        after = belief._replace(
            moments=posterior,
            neglected=neglected if kurtosis <= SETTINGS.most_kurtosis else None,
            firings=0.0,
            loglik=belief.loglik + error,
            loglik_squares=belief.loglik_squares + error * error + beyond * beyond,
        )
        return self._tallied(after), loglik

    def reset(self, belief: Checked, columns: Ints) -> Checked:
        kept = np.eye(len(self._observed))
        kept[columns] = 0
        return belief._replace(
            moments=self._inner.reset(belief.moments, columns),
            neglected=belief.neglected and belief.neglected.mapped(kept),
        )

    def distribution(self, belief: Checked) -> Normal:
        return self._inner.distribution(belief.moments)

    def warnings(self, belief: Checked) -> list[Finding]:
        return self._inner.warnings(belief.moments)

    def diagnostics(self, belief: Checked) -> dict[str, float]:
        """The rows' errors may cancel by luck, so half their root sum of squares counts too."""
        loglik = SETTINGS.margin * max(abs(belief.loglik), math.sqrt(belief.loglik_squares) / 2)
        errors = belief.tally.diagnostics(SETTINGS.margin, loglik)
        if belief.neglected is None:
            return dict.fromkeys(errors, math.inf)
        return errors | {"most_skewness": belief.skewness}

    def recorder(self) -> "CheckedGaussian":
        return self

    def smoothed(
        self, history: Sequence[Checked], schedule: Schedule
    ) -> tuple[Checked, Iterable[Checked]]:
        """The later rows are taken as one more row. Any greater error of the filter's counts."""
        steps = driver.steps(self._inner.recorder(), schedule, NO_RANDOMNESS)
        backwards = list(self._inner.smoothed([step.belief for step in steps], schedule)[1])
        last = history[-1]
        tally = Tally()
        for before, moments in zip(history, reversed(backwards), strict=True):
            if before.neglected is not None:
                shift = moments.mean - before.moments.mean
                precision = _precision(before.moments)
                none = np.zeros_like(before.neglected.third)
                after, _ = conditioned(before.neglected, precision, shift, moments.covariance, none)
                tally = self._tallied(Checked(moments, after, tally)).tally
        mean, sd = map(max, tally.sums, last.tally.sums)
        last = last._replace(tally=last.tally._replace(sums=(mean, sd)))
        return last, (Checked(moments, None) for moments in backwards)

    def _skewed_by_row(
        self, prior: Moments, posterior: Moments, time: float, row: Floats
    ) -> tuple[Floats, float]:
        """The third cumulant that a row gives to a normal prior, and the greatest kurtosis.

        They are the first two derivatives of the posterior's covariance in a tilt of the prior.
        A kurtosis counts as far as the row leaves the belief wide, and only if later rows feel it.
        """
        sds = np.sqrt(prior.covariance.diagonal().clip(0))
        third = np.zeros(sds.shape * 3)
        kurtosis = 0.0

        def widening(a: int, tilt: float) -> Floats:
            mean = prior.mean + prior.covariance[a] * tilt / sds[a]
            tilted = Moments.of(mean, prior.covariance, prior.solver_state)
            return self._inner.condition(tilted, time, row)[0].covariance - posterior.covariance

        for a in np.flatnonzero(sds > 1e-6):
            change = widening(a, SETTINGS.tilt)
            third[a] = change * sds[a] / SETTINGS.tilt
            if change[a, a] and a < self._reported and (self._in_rates[a] or self._observed[a]):
                curvature = (change + widening(a, -SETTINGS.tilt))[a, a] / SETTINGS.tilt**2
                variance = max(posterior.covariance[a, a], LEAST_SD**2)
                kurtosis = max(kurtosis, abs(curvature) / variance)
        return third, kurtosis

    def _moved(self, belief: Checked, t0: float, t1: float) -> Checked:
        end = self._inner.predict(belief.moments, t0, t1)
        neglected = belief.neglected
        if neglected is None or t1 == t0:
            return belief._replace(moments=end)
        moments = belief.moments
        for begin, until, events in event_segments(self.bound, t0, t1):
            neglected, expansion = self._carried(neglected, moments, begin, until, 0)
            if events:
                moments = self._inner.predict(moments, begin, until)
                corners = np.vstack([moments.mean, moments.mean + np.eye(len(moments.mean))])
                origin, *others = new_values(self.bound, corners, until, events)
                neglected = neglected.mapped((others - origin).T)
        is_normal = functools.partial(self._is_nearly_normal, end, neglected, expansion, t1 - t0)
        is_valid = is_normal(self._observed) or is_normal(self._felt_in_rows(end, t1))
        firings = belief.firings + expansion.rates * (t1 - t0)
        return belief._replace(
            moments=end, neglected=neglected if is_valid else None, firings=firings
        )

    def _carried(
        self, neglected: Neglected, moments: Moments, t0: float, t1: float, halvings: int
    ) -> tuple[Neglected, Expansion]:
        """Over a span with no event inside. Also the last expansion that it took."""
        time = (t0 + t1) / 2
        middle = self._inner.predict(moments, t0, time)
        change = 2 * np.abs(middle.mean - moments.mean) / (np.abs(middle.mean) + SETTINGS.few)
        is_short = halvings and change[self._in_rates].max(initial=0) < SETTINGS.most_change
        if is_short or halvings == SETTINGS.most_halvings:
            expansion = self._expansion(middle, time)
            return moved(neglected, moments.covariance, expansion, t1 - t0), expansion
        neglected, _ = self._carried(neglected, moments, t0, time, halvings + 1)
        return self._carried(neglected, middle, time, t1, halvings + 1)

    def _expansion(self, moments: Moments, time: float) -> Expansion:
        return Expansion.about(self.bound, moments.mean, moments.covariance, time)

    def _is_nearly_normal(
        self, moments: Moments, neglected: Neglected, expansion: Expansion, gap: float, seen: Flags
    ) -> bool:
        """Whether the series' first term tells the error, if rows see these variables."""
        mean = moments.mean
        sds = np.sqrt(moments.covariance.diagonal().clip(0))
        is_wide = sds > SETTINGS.most_variation * mean
        is_coarse = (sds > 0) & ((mean < SETTINGS.few) | is_wide)
        relaxations = -expansion.jacobian.diagonal()
        slow = max(1 / gap, relaxations[seen].max(initial=0))
        is_slow = relaxations < SETTINGS.fast * slow
        skewness = np.einsum("aaa->a", neglected.third) / np.maximum(sds, LEAST_SD) ** 3
        kurtosis = np.abs(neglected.fourth) / np.maximum(sds, LEAST_SD) ** 4 - 2 * skewness**2
        matters = (self._in_rates & is_slow) | seen
        return bool(
            not (is_coarse & is_slow & self._in_rates).any()
            and not (is_wide & seen & (sds > LEAST_SD)).any()  # a law has a kink at 0
            and (np.abs(skewness[matters]) <= SETTINGS.most_skewness).all()
            and (kurtosis[matters] <= SETTINGS.most_kurtosis).all()
            and np.isfinite(neglected.third).all()
        )

    def _felt_in_rows(self, moments: Moments, time: float) -> Flags:
        """Which variables move a reading's law. A few molecules beside billions do not."""
        sds = np.sqrt(moments.covariance.diagonal().clip(1))
        steps = SETTINGS.felt_reach * np.diag(sds)
        states = moments.mean + np.vstack([0 * sds, steps, -steps])
        with np.errstate(all="ignore"):
            means, variances = row_moments(self.bound, states.clip(0), time)
            changes = abs(means - means[0]) / variances[0] ** 0.5, abs(variances / variances[0] - 1)
        is_still = (np.maximum(*changes)[1:] < SETTINGS.felt).reshape(2, len(sds), -1)
        return self._observed & ~is_still.all(axis=(0, 2))

    def _tallied(self, belief: Checked) -> Checked:
        if belief.neglected is None:
            return belief
        reported = slice(self._reported)
        sds = np.sqrt(belief.moments.covariance.diagonal()[reported].clip(0))
        widening = belief.neglected.covariance.diagonal()[reported] / 2 / np.maximum(sds, LEAST_SD)
        squares = (mean_square(each, sds) for each in (belief.neglected.mean[reported], widening))
        # A count's quantile is whole in any case, so a shift of under a molecule is not judged.
        third = np.einsum("aaa->a", belief.neglected.third)[reported]
        skewness = np.abs(third / np.maximum(sds, 3) ** 3).max()
        return belief._replace(
            tally=belief.tally.after(*squares), skewness=max(belief.skewness, float(skewness))
        )


@functools.lru_cache(maxsize=128)
def can_estimate(network: Network) -> bool:
    """Whether the equations of `cumulants` describe this network."""
    return (
        len(network.variables) <= SETTINGS.most_variables
        and features_of(network).isdisjoint(["step", "gamma noise", "hidden reals"])
        and not (network.bursts or network.has_random_events)
        and all(is_affine(network, event) for event in network.timed_events)
        and not switching_variables(network)
    )


def _precision(moments: Moments) -> Floats:
    """The covariance's pseudo-inverse, whatever the variables' scales."""
    sds = np.sqrt(moments.covariance.diagonal().clip(0))
    scales = np.divide(1, sds, out=np.zeros_like(sds), where=sds > 1e-6)
    both = np.outer(scales, scales)
    precision: Floats = both * linalg.pinvh(moments.covariance * both, rtol=1e-9)
    return precision
