"""The adapter that makes a filter a `particles` Feynman–Kac model."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data.bind import bind_data
from rn_ssm.data.panel import own_times
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.driver import UnequalPeriods, is_only_passed
from rn_ssm.model.model import Model, network_of
from rn_ssm.smc.as_filter import DeterministicAsFilter
from rn_ssm.smc.library import FeynmanKac
from rn_ssm.smc.state_space import StateSpace, observed
from rn_ssm.smc.transitions import LOG_FLOOR, Observed
from rn_ssm.smc.unsupported import NO_DENSITY, calling_algorithm, unsupported

_ROUNDING = 1e-14


class Particle(NamedTuple):
    """A belief after a row, and that row's log-likelihood; or the reason why there is none."""

    belief: Any
    loglik: float
    failure: str | None = None


def _with_frame(ssm: StateSpace, frame: pd.DataFrame) -> tuple[StateSpace, Observed]:
    """The StateSpace as it applies to a DataFrame, and its rows. Its own times must agree."""
    if own_times(network_of(ssm.model), frame) is None:
        ssm.interval(len(frame) - 1)
        frame = frame.set_axis(pd.Index(ssm.times[: len(frame)], name="time"))
    model, panel = bind_data(ssm.model, frame)
    if len(panel.series) > 1:
        raise InputError("A StateSpace has one series, but the data have several. Select one.")
    [(label, series)] = panel.series.items()
    times = series.times
    ssm.interval(len(times) - 1)
    differs = ~np.isclose(times, ssm.times[: len(times)], rtol=_ROUNDING, atol=0)
    if differs.any():
        step = differs.argmax()
        raise InputError(
            f"Row {step} of the data is at time {times[step]:.12g}, but step {step} of the "
            f"StateSpace is at {ssm.times[step]:.12g}. Make it with the data's own times."
        )
    bound = copy.copy(ssm)
    bound.model = model.for_series(label)
    return bound, Observed.of(network_of(bound.model), series)


class OnStateSpace(FeynmanKac):
    """Nothing about a run is kept here, since SMC2 shares and copies these objects."""

    # The inherited test calls `dir`, which takes longer than a step of these filters.
    isAPF = False

    def __init__(self, ssm: StateSpace, data: Any) -> None:
        if not isinstance(ssm, StateSpace):
            raise InputError(f"ssm must be an rn_ssm.StateSpace, not a {type(ssm).__name__}.")
        is_frame = isinstance(data, pd.DataFrame)
        self.ssm, self._observed = (
            _with_frame(ssm, data) if is_frame else (ssm, observed(ssm, data))
        )
        self.du = len(network_of(ssm.model).reported)
        self.data = self._observed.rows
        self.T = len(self.data)

    def done(self, smc: Any) -> bool:
        # This is the one method of ours that is shown the algorithm.
        if smc.t == 0:
            self._refuse_unsupported(smc)
        return bool(smc.t >= self.T)

    def Gamma0(self, u: Floats) -> NoReturn:
        raise unsupported("needs moves that take quasi-random points", "SQMC")

    def logpt(self, t: int, xp: Any, x: Any) -> NoReturn:
        raise unsupported(NO_DENSITY)

    def upper_bound_trans(self, t: int) -> NoReturn:
        raise unsupported(NO_DENSITY)

    def add_func(self, t: int, xp: Any, x: Any) -> NoReturn:
        raise unsupported(f"needs plain states as particles, which {type(self).__name__} lacks")

    def _refuse_unsupported(self, smc: Any) -> None:
        # Conditional SMC would keep a belief or a weight that was made under other parameters.
        is_gibbs = smc.hist is not None and calling_algorithm() == "ParticleGibbs"
        if is_gibbs or hasattr(smc, "xstar"):
            why = f"cannot keep a path of {type(self).__name__} when the parameters change"
            raise unsupported(why, "ParticleGibbs")

    def __getstate__(self) -> dict[str, Any]:
        """Machine code is not pickled; it is generated again where it is needed."""
        return {
            name: value for name, value in vars(self).items() if name not in ("_engine", "_ahead")
        }

    def __deepcopy__(self, memo: object) -> OnStateSpace:
        return self


class Deterministic(OnStateSpace):
    """The adapter from a filter to `particles`: its one particle is the filter's whole belief.

    It takes the arguments of `Bootstrap`. M_t predicts and updates, and G_t is the row's
    likelihood, so `logLt` is the filter's log-likelihood with no Monte Carlo error. N = 1 is
    enough; a larger N repeats the particle.

    For a filter of your own, write `start`, `predict`, `update` and `moments` in a subclass. The
    model is `self.ssm.model`. Never change a belief in place, and raise FilterError to give up.
    Such a class also works as any `method` argument. `Filter` can do more, such as give quantiles.

    Args:
        ssm: The StateSpace.
        data: A row for each step: an array over (step, column), or a DataFrame.
    """

    # As on Filter, but a subclass honours these four unless it says otherwise.
    honours: ClassVar[Collection[str]] = frozenset(
        {"varying rates", "timed events", "when events", "incidence"}
    )
    is_random: ClassVar[bool] = False
    is_unbiased: ClassVar[bool] = False

    @classmethod
    def _as_filter(cls, model: Model, **options: Any) -> DeterministicAsFilter:
        return DeterministicAsFilter(model, cls, options)

    def start(self) -> Any:
        """The belief at the model's start time."""
        raise NotImplementedError(f"{type(self).__name__} needs a method start().")

    def predict(self, belief: Any, t0: float, t1: float) -> Any:
        """The belief at t1, given the belief at t0."""
        raise NotImplementedError(f"{type(self).__name__} needs a method predict(belief, t0, t1).")

    def update(self, belief: Any, time: float, row: Floats) -> tuple[Any, float]:
        """The belief given one more row, whose empty cells are NaN, and its log-likelihood."""
        raise NotImplementedError(
            f"{type(self).__name__} needs a method update(belief, time, row)."
        )

    def moments(self, belief: Any) -> tuple[Floats, Floats]:
        """Each species' mean and variance."""
        raise NotImplementedError(f"{type(self).__name__} needs a method moments(belief).")

    def M0(self, N: int) -> NDArray[np.object_]:
        return self._step(0, None, N)

    def M(self, t: int, xp: NDArray[np.object_]) -> NDArray[np.object_]:
        return self._step(t, xp[0], len(xp))

    def logG(self, t: int, xp: NDArray[np.object_] | None, x: NDArray[np.object_]) -> Floats:
        return np.array([x[0].loglik] * len(x))

    def default_moments(self, W: Floats, X: NDArray[np.object_]) -> dict[str, Floats]:
        unknown = np.full(self.du, np.nan)
        mean, variance = (unknown, unknown) if X[0].failure else self.moments(X[0].belief)
        return {"mean": mean, "var": variance}

    def _refuse_unsupported(self, smc: Any) -> None:
        super()._refuse_unsupported(smc)
        collectors = getattr(smc.summaries, "_collectors", ())
        if any(type(each).__name__ == "Fixed_lag_smooth" for each in collectors):
            raise unsupported("cannot average whole beliefs", "Fixed_lag_smooth")

    def _advance(
        self, belief: Any, t0: float, t1: float, row: Any, reset: Ints
    ) -> tuple[Any, float]:
        belief = self.predict(belief, t0, t1)
        if is_only_passed(type(self).__name__, self.ssm.model, t1, row, reset):
            return belief, 0.0
        return self.update(belief, t1, row)

    def _step(self, t: int, previous: Particle | None, count: int) -> NDArray[np.object_]:
        cloud = np.empty(count, dtype=object)
        if previous and previous.failure:
            cloud.fill(previous._replace(loglik=LOG_FLOOR))
            return cloud
        try:
            belief = previous.belief if previous else self.start()
            for leg in self._observed.legs[t]:  # only the last has readings
                belief, loglik = self._advance(belief, *leg)
            if math.isnan(loglik):
                raise FilterError(f"At time {leg[1]:g}, the log-likelihood is NaN.")
        except UnequalPeriods:  # no other parameters can mend it
            raise
        except (InputError, FilterError) as error:
            self.ssm.report(str(error))
            cloud.fill(Particle(None, LOG_FLOOR, str(error)))
            return cloud
        cloud.fill(Particle(belief, max(loglik, LOG_FLOOR)))
        return cloud
