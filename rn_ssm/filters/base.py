"""`Filter`: the one protocol, which our methods and users' share."""

import copy
import functools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.distributions import Distribution, Ensemble, Normal
from rn_ssm.filters.marginals import Marginals, OverTime
from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.model import Model, bind, network_of
from rn_ssm.numerics.pace import pace
from rn_ssm.numerics.seeds import Random

Belief = TypeVar("Belief")
Found = TypeVar("Found")
# A variance this far below 0, relative to the largest, is only a solver's error.
_ROUNDING = 1e-6
# What to keep of the joint distribution at a stop, which is given by its position in the schedule.
Reader = Callable[[Distribution, int], Marginals]


def read_marginals(distribution: Distribution, stop: int) -> Marginals:
    return distribution.marginals()


class Pass(NamedTuple):
    """One series, done: each stop's log-likelihood, the wanted marginals, and the last belief."""

    logliks: Floats
    marginals: Marginals
    belief: Any


class Filter(Generic[Belief]):
    """The base of every method. Write `start`, `predict`, `update` and `distribution`.

    A belief is any picklable value. It holds all that is known about a run, so never change one
    in place, and keep nothing about a run on `self`. Take all randomness from `rng`. Raise
    FilterError to give up, saying when, why and what to try.

    Args:
        model: The model of one series. Further arguments of a subclass are the method's options.

    Attributes:
        honours: The names of the model features that it honours, or "all". A model with any other
            is refused by name.
        is_random: Whether it uses `rng`.
        is_unbiased: Whether its likelihood is exact or unbiased, so that it can serve as
            `correct=` or `reference=`.
    """

    honours: ClassVar[Collection[str]] = ()
    is_random: ClassVar[bool] = False
    is_unbiased: ClassVar[bool] = False

    def __init__(self, model: Model) -> None:
        self.model = model

    @property
    def counters(self) -> slice:
        """The columns of a state that count firings, which `update` must set to 0."""
        return slice(len(network_of(self.model).reported), None)

    def start(self, rng: Random) -> Belief:
        """The belief at the model's start time."""
        raise NotImplementedError

    def predict(self, belief: Belief, t0: float, t1: float, rng: Random) -> Belief:
        """The belief at t1, given the belief at t0. It may be called many times between rows."""
        raise NotImplementedError

    def update(self, belief: Belief, time: float, row: Floats, rng: Random) -> tuple[Belief, float]:
        """The belief given one more row, and that row's log-likelihood.

        `row` has a value for each of `model.observed`, with NaN for an empty cell. Any counters
        of firings start again from 0, even if all cells are empty.
        """
        raise NotImplementedError

    def distribution(self, belief: Belief) -> Distribution:
        """The belief as `self.normal(...)` or `self.ensemble(...)`."""
        raise NotImplementedError

    def warnings(self, belief: Belief) -> list[str]:
        """Reasons to distrust the steps that have led to this belief. By default, none."""
        return []

    def diagnostics(self, belief: Belief) -> dict[str, float]:
        """Figures that say how accurate those steps were. By default, none."""
        return {}

    def choices(self, belief: Belief) -> dict[str, Any]:
        """The settings that it chose by itself on the way. By default, none."""
        return {}

    def step(
        self, belief: Belief, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[Belief, float]:
        """`predict`, then `update`. A method that looks ahead to the row overrides this."""
        return self.update(self._predicted(belief, t0, t1, rng), t1, row, rng)

    def normal(self, mean: ArrayLike, covariance: ArrayLike) -> Distribution:
        """A normal distribution, for `distribution` to return.

        Args:
            mean: Over the columns of `model.initial`.
            covariance: Over those columns twice.
        """
        network = network_of(self.model)
        size = len(network.variables)
        centre = self._checked("mean", np.atleast_1d(mean), (size,))
        spread = self._checked("covariance", np.atleast_2d(covariance), (size, size))
        least = spread.diagonal().min()
        if least < -_ROUNDING * max(spread.diagonal().max(), 1):
            raise FilterError(f"{type(self).__name__} gave the negative variance {least:g}.")
        return Normal(network, centre, spread)

    def ensemble(self, states: ArrayLike, weights: ArrayLike | None = None) -> Distribution:
        """A distribution on some states, for `distribution` to return.

        Args:
            states: Over (member, column of `model.initial`). They may be fractional.
            weights: One for each member, in any scale. By default they are equal.
        """
        network = network_of(self.model)
        size = len(np.atleast_1d(states))
        members = self._checked("states", states, (size, len(network.variables)))
        shares = np.ones(size) if weights is None else self._checked("weights", weights, (size,))
        if not shares.sum() > 0 or shares.min() < 0:
            raise FilterError(f"{type(self).__name__} gave weights that are negative, or all 0.")
        return Ensemble(network, members, shares / shares.sum())

    def _predicted(self, belief: Belief, t0: float, t1: float, rng: Random) -> Belief:
        predicted = self.predict(belief, t0, t1, rng)
        if predicted is None and belief is not None:
            raise InputError(f"{type(self).__name__}.predict must return the new belief.")
        return predicted

    def _checked(self, what: str, values: ArrayLike, shape: tuple[int, ...]) -> Floats:
        array = np.array(values, dtype=float)
        if array.shape != shape:
            variables = ", ".join(network_of(self.model).variables)
            raise InputError(
                f"{type(self).__name__}.distribution: {what} must have the shape {shape}, not "
                f"{array.shape}. A state has the columns {variables}."
            )
        if not np.isfinite(array).all():
            raise FilterError(f"{type(self).__name__} gave {what} with NaN or infinity in it.")
        return array

    # The rest is how the package runs a filter. A built-in method may override it for speed.

    def spare(self, belief: Belief) -> Belief:
        """A belief to go on from while the original is still needed, in case it is changed."""
        return copy.deepcopy(belief)

    def warnings_of(self, belief: Belief) -> list[str]:
        """`warnings`, even if that gives one text or None in place of a list."""
        found = self.warnings(belief)
        return [found] if isinstance(found, str) else list(found or ())

    def start_series(self, schedule: Schedule, rng: Random) -> Belief:
        """`start`, when the whole series is known beforehand."""
        return self.start(rng)

    def take_stop(
        self, belief: Belief, t0: float, t1: float, row: Floats | None, rng: Random
    ) -> tuple[Belief, float]:
        """Move to a stop, which may have no row. The log-likelihood is a finite number."""
        if row is None:
            return self._predicted(belief, t0, t1, rng), 0.0
        result = self.step(belief, t0, t1, row.copy(), rng)
        try:
            belief, loglik = result
            loglik = float(loglik)
        except (TypeError, ValueError):
            raise InputError(
                f"{type(self).__name__}.update must return a belief and one log-likelihood."
            ) from None
        if not math.isfinite(loglik):
            raise FilterError(
                f"At time {t1:g}, the log-likelihood is {'NaN' if math.isnan(loglik) else loglik}. "
                "Check that row and the parameters, or try another method."
            )
        return belief, loglik

    def take_stops(self, schedule: Schedule, rng: Random) -> Iterator[tuple[Belief, float]]:
        """The belief and the log-likelihood at each stop."""
        take = functools.partial(self.take_stop, rng=rng)
        # Our own methods keep a stepped model's grid by themselves.
        return self.walk(schedule, rng, take, branches=not isinstance(self, BuiltInFilter))

    def walk(
        self,
        schedule: Schedule,
        rng: Random,
        take: Callable[[Belief, float, float, Floats | None], tuple[Belief, Found]],
        branches: bool,
    ) -> Iterator[tuple[Belief, Found]]:
        """What `take(belief, t0, t1, row)` gives at each stop.

        If it `branches`, a stepped model's stops between rows are side branches from the row
        before, so that they cannot change the likelihood.
        """
        network = network_of(self.model)
        is_side = schedule.side_stops() if branches and network.step else None
        belief = self.start_series(schedule, rng)
        now = network.start_time
        watch = pace("This filter")
        for stop, (_, time, row) in enumerate(schedule.stops(now)):
            if is_side is not None and is_side[stop]:
                after, found = take(self.spare(belief), now, time, row)
            else:
                after, found = take(belief, now, time, row)
                belief = after
                now = time
            watch((stop + 1) / len(schedule.times))
            yield after, found

    def take_stops_at_once(self, schedule: Schedule) -> list[tuple[Belief, float]]:
        """What `take_stops` yields, if it is much cheaper to work out together; else nothing."""
        return []

    def marginals_at(self, belief: Belief, time: float) -> Marginals:
        """The marginals of `distribution`, with the time in any error."""
        try:
            distribution = self.distribution(belief)
        except FilterError as error:
            raise FilterError(f"At time {time:g}: {error}") from None
        if not hasattr(distribution, "marginals"):
            raise InputError(
                f"{type(self).__name__}.distribution must return self.normal(mean, covariance) "
                "or self.ensemble(states, weights)."
            )
        return distribution.marginals()

    def filter_series(self, schedule: Schedule, rng: Random) -> Pass:
        """Filter a whole series."""
        logliks = np.zeros(len(schedule.times))
        wanted = set(schedule.wanted)
        marginals = []
        for stop, (belief, loglik) in enumerate(self.take_stops(schedule, rng)):
            logliks[stop] = loglik
            if stop in wanted:
                marginals.append(self.marginals_at(belief, schedule.times[stop]))
        return Pass(logliks, OverTime(marginals), belief)

    def smooth_series(self, schedule: Schedule, rng: Random, read: Reader = read_marginals) -> Pass:
        """The same given all the rows. `read` sees a row's counters before they are reset."""
        raise InputError("This method has no smoother. Try 'gpf', 'qpf' or 'exact'.")


class BuiltInFilter(Filter[Belief]):
    """One of the package's own methods, which work on the bound model and its kernels."""

    # The option that the number in a name such as 'ppf:6' sets, and the values that it may take.
    size_option: ClassVar[str | None] = None
    sizes: ClassVar[range] = range(1, 10**9)
    # It follows only moments: fast, and smooth in the starting counts.
    is_cheap: ClassVar[bool] = False

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.bound = bind(model)

    def spare(self, belief: Belief) -> Belief:
        return belief

    def step_keeping_counters(
        self, belief: Belief, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[Belief, float]:
        """`step`, but with the counters of firings not yet reset. An empty row then resets them.

        Only a method that honours incidence needs it.
        """
        raise NotImplementedError
