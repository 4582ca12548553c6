"""The likelihood of each individual of a snapshot, given masses on a set of states."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from rn_ssm.arrays import Floats, Ints, Numeric
from rn_ssm.data.panel import Snapshot
from rn_ssm.errors import InputError
from rn_ssm.filters.master_equation.state_sets import locate
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import Values, names_in
from rn_ssm.model.laws import JOINT_NORMAL
from rn_ssm.model.network import Network
from rn_ssm.process.densities import log_density
from rn_ssm.process.draws import arguments_of
from rn_ssm.process.observations import log_likelihoods

# So many pairs of an individual and a state are worked on at once. More are stored sparsely.
BLOCK = 500_000


class _Constant(NamedTuple):
    """It stands for a covariate's curve."""

    values: Numeric

    def at(self, time: Numeric) -> Numeric:
        return self.values


class Individuals(BoundModel):
    """A model whose laws read these values of some covariates, which broadcast with the states."""

    def __init__(self, bound: BoundModel, covariates: Mapping[str, Floats], which: Any) -> None:
        vars(self).update(vars(bound))
        self._own = {name: _Constant(values[which]) for name, values in covariates.items()}

    def at(self, states: Floats, time: Numeric) -> Values:
        return {**super().at(states, time), **self._own}


def law_names(network: Network) -> set[str]:
    """All that the observations' laws read."""
    return names_in(*(tree for each in network.observations for tree in each.law.arguments))


def as_observed(network: Network, states: Floats) -> tuple[Floats, Ints]:
    """One state of each kind that the laws can tell apart, and the kind of every state."""
    read = law_names(network)
    seen = states * [name in read for name in network.variables]
    first, kinds = np.unique(locate(seen, seen), return_inverse=True)
    return states[first], kinds


class Densities:
    """p(individual | state) at one time. It serves until a value that the laws read changes."""

    def __init__(self, bound: BoundModel, states: Floats, time: float, snapshot: Snapshot) -> None:
        distinct, self._kinds = as_observed(bound.network, states)
        step = max(BLOCK // len(distinct), 1)
        blocks, peaks = [], []
        for first in range(0, len(snapshot.rows), step):
            logs = _log_densities(bound, distinct, time, snapshot, slice(first, first + step))
            peak = np.nan_to_num(logs.max(axis=1), neginf=0.0)
            block = np.exp(logs - peak[:, None])
            blocks.append(block if step >= len(snapshot.rows) else sparse.csr_array(block))
            peaks.append(peak)
        self._matrix = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
        self._peaks = np.concatenate(peaks)
        # A state that is left out may have a density of 1, or the highest that was met.
        self._log_ceilings = np.log(snapshot.weights) + self._peaks.clip(0)

    def __call__(self, masses: Floats) -> tuple[Floats, float]:
        """Each row's log-likelihood, and the log of what a further mass could add for its size."""
        with np.errstate(divide="ignore"):
            logs = self._peaks + np.log(self._matrix @ np.bincount(self._kinds, masses))
        return logs, float(np.logaddexp.reduce(self._log_ceilings - logs))


def _log_densities(
    bound: BoundModel, states: Floats, time: float, snapshot: Snapshot, part: slice
) -> Floats:
    """Over (row, state)."""
    rows = snapshot.rows[part]
    observations = bound.network.observations
    if any(each.law.family == JOINT_NORMAL for each in observations):
        own = (Individuals(bound, snapshot.covariates, i) for i in range(part.start, part.stop))
        return np.array(
            [log_likelihoods(x, states, time, y) for y, x in zip(rows, own, strict=False)]
        )
    values = Individuals(bound, snapshot.covariates, (part, None)).at(states, time)
    totals = np.zeros((len(rows), len(states)))
    for (_, law, where), cells in zip(observations, rows.T[:, :, None], strict=True):
        arguments = arguments_of(law, values)
        for (what, _, domain), x in zip(law.requirements(with_limits=True), arguments, strict=True):
            with np.errstate(all="ignore"):
                is_valid = np.ravel(domain.holds(x))
            if not is_valid.all():
                raise InputError(
                    f"{where}: {what} must be {domain.words}, but is "
                    f"{np.ravel(x)[is_valid.argmin()]:g} for an individual at time {time:g}."
                )
        is_read = ~np.isnan(cells)
        with np.errstate(all="ignore"):
            totals += np.where(is_read, log_density(law.family, cells, *arguments), 0)
    return totals
