"""A user's subclass of `Deterministic` as a Filter, so that it works as any `method` argument."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, FilterWarning, InputError
from rn_ssm.filters.base import Filter
from rn_ssm.filters.distributions import Normal
from rn_ssm.filters.marginals import Marginals
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding
from rn_ssm.model.expressions import names_in
from rn_ssm.model.model import Model, bind, network_of
from rn_ssm.numerics.seeds import Random
from rn_ssm.smc.state_space import StateSpace


class Held(NamedTuple):
    """A belief with the user's object that made it, which may read its series' times and data."""

    owner: Any
    belief: Any


class IndependentNormals(NamedTuple):
    """All that `moments` tells: each species' mean and variance, and nothing of the counters."""

    title: str
    normal: Normal

    def marginals(self) -> Marginals:
        return self.normal.marginals()

    def draw(self, size: int, rng: Random) -> Floats:
        network = self.normal.network
        remedy = "Write it as an rn_ssm.Filter, which gives a joint distribution."
        if network.counters:
            raise InputError(f"{self.title} gives no moments of the observed firings. {remedy}")
        for observation in network.observations:
            if len(names_in(*observation.law.arguments).intersection(network.reported)) > 1:
                warnings.warn(
                    f"{self.title} gives no covariances, so predictions of {observation.law.text} "
                    f"take the species to be independent. {remedy}",
                    FilterWarning,
                    stacklevel=2,
                )
        return self.normal.draw(size, rng)


class DeterministicAsFilter(Filter[Held]):
    # The user's object may read its own series' data.
    shares_predictions = False

    def __init__(self, model: Model, subclass: type, options: Mapping[str, Any]) -> None:
        super().__init__(model)
        self.title = subclass.__name__
        self._subclass = subclass
        self._options = options

    def start(self, rng: Random) -> Held:
        """With no series known, as in a Tracker, the data are one empty row at the start."""
        network = network_of(self.model)
        empty = np.full((1, len(network.columns)), np.nan)
        return self._start_on(np.array([network.start_time]), empty)

    def start_series(self, schedule: Schedule, rng: Random) -> Held:
        return self._start_on(schedule.times[schedule.is_row], schedule.rows[schedule.is_row])

    def predict(self, belief: Held, t0: float, t1: float, rng: Random) -> Held:
        return belief._replace(belief=belief.owner.predict(belief.belief, t0, t1))

    def update(self, belief: Held, time: float, row: Floats, rng: Random) -> tuple[Held, float]:
        after, loglik = belief.owner.update(belief.belief, time, row)
        return belief._replace(belief=after), loglik

    def distribution(self, belief: Held) -> IndependentNormals:
        network = network_of(self.model)
        title = self.title
        reported = len(network.reported)
        moments = np.zeros((2, len(network.variables)))
        for padded, given in zip(moments, belief.owner.moments(belief.belief), strict=True):
            if np.size(given) != reported:
                raise InputError(f"{title}.moments must give {reported} means and variances.")
            padded[:reported] = np.ravel(given)
        if not np.isfinite(moments).all():
            raise FilterError(f"{title} gave moments with NaN or infinity in them.")
        return IndependentNormals(title, Normal(network, moments[0], np.diag(moments[1])))

    def warnings(self, belief: Held) -> Sequence[str | Finding]:
        # A subclass of one of our own classes inherits that method's warnings.
        engine = vars(belief.owner).get("_engine")
        return engine.warnings(belief.belief) if isinstance(engine, Filter) else []

    def _start_on(self, times: Floats, rows: Floats) -> Held:
        ssm = StateSpace(self.model, times, max_events=bind(self.model).max_events)
        owner = self._subclass(ssm=ssm, data=rows, **self._options)
        return Held(owner, owner.start())
