"""The most likelihood that any state could give a row, and rows that fall far short of it."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.findings import Finding, Kind
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import names_in
from rn_ssm.model.laws import JOINT_NORMAL, Law
from rn_ssm.model.network import Network
from rn_ssm.process.densities import log_density
from rn_ssm.process.draws import arguments_of
from rn_ssm.process.observations import log_likelihoods
from rn_ssm.process.special import LOG_ROOT_TWO_PI

# A row with a higher log-likelihood is not worth comparing with its ceiling, for a warning.
GOOD_FIT = -8.0
# A row is surprising at so many sds from its prediction, or at the same fall in log-density.
SURPRISING_SDS = 6.0
SURPRISING_FALL = SURPRISING_SDS**2 / 2
# A normal density of this variance peaks at 1, as the mass of one known count does.
_COUNT_VARIANCE = 1 / (2 * math.pi)
# What a cell may fall short by, in a run of rows. The true state falls short by about 0.5.
_ALLOWANCE = 1.5


class _Location(NamedTuple):
    """The argument that centres a law, and its best value given y and all the arguments."""

    best: Callable[..., float] = lambda y, *arguments: y
    place: int = 0
    # Whether no other value does better.
    is_optimal: bool = True


_LOCATIONS = {
    "Normal": _Location(),
    "LogNormal": _Location(lambda y, mean, sd: math.log(y)),
    "StudentT": _Location(place=1),
    "RoundedNormal": _Location(is_optimal=False),
    "Poisson": _Location(),
    "NegativeBinomial": _Location(),
    "ZeroInflatedPoisson": _Location(),
    "ZeroInflatedNegativeBinomial": _Location(),
    "Binomial": _Location(lambda y, n, p: math.floor(y / p) if p > 0 else y),
    "BetaBinomial": _Location(lambda y, n, a, b: round(y + y * b / a) if a else y, 0, False),
    "Exactly": _Location(),
}


class Ceiling(NamedTuple):
    """Two values for the supremum of log p(row | x) over all x.

    Attributes:
        proven: No state exceeds it. It is infinite for a density whose scale depends on the state.
        likely: The supremum if each law's arguments, but for its location, were a given state's.
    """

    proven: float
    likely: float


def row_ceiling(bound: BoundModel, state: Floats, time: float, row: Floats) -> Ceiling:
    """The ceiling of a row, with `state` the known state that explains it best."""
    values = bound.at(state, time)
    proven = 0.0
    likely = 0.0
    first = 0
    for observation in bound.network.observations:
        law = observation.law
        cells = row[first : first + len(observation.columns)]
        first += len(cells)
        if all(map(math.isnan, cells)):
            continue
        peak = _peak(law, cells, [float(each) for each in arguments_of(law, values)])
        likely += peak
        if _peak_is_proven(bound.network, law):
            proven += peak
        elif not law.is_probability:
            proven = math.inf
    return Ceiling(proven, likely)


@functools.lru_cache(maxsize=512)
def _peak_is_proven(network: Network, law: Law) -> bool:
    """Whether the state moves the law's location alone. A joint normal's covariance is constant."""
    location = _LOCATIONS.get(law.family)
    if location is None:
        return law.family == JOINT_NORMAL
    others = [tree for i, tree in enumerate(law.arguments) if i != location.place]
    return location.is_optimal and names_in(*others).isdisjoint(network.variables)


def _peak(law: Law, cells: Floats, arguments: list[float]) -> float:
    """The log-density of these cells at the best location."""
    if law.family == JOINT_NORMAL:
        present = ~np.isnan(cells)
        covariance = np.reshape(arguments[len(cells) :], (len(cells), len(cells)))
        log_determinant = np.linalg.slogdet(covariance[np.ix_(present, present)])[1]
        return float(-log_determinant / 2 - present.sum() * LOG_ROOT_TWO_PI)
    y = float(cells[0])
    location = _LOCATIONS.get(law.family)
    if location is None:
        return 0.0 if law.is_probability else float(log_density(law.family, y, *arguments))
    arguments[location.place] = location.best(y, *arguments)
    return float(log_density(law.family, y, *arguments))


def is_surprising(bound: BoundModel, state: Floats, time: float, row: Floats, fit: float) -> bool:
    """The one rule: whether some other state could explain a row far better than a belief does.

    For a normal reading z sds from its prediction, `fit` is z²/2 below the ceiling. The Gaussian
    filters' compiled update has that in closed form.

    Args:
        bound: The model.
        state: The belief's best state for the row, over the variables.
        time: The row's.
        row: Over the columns.
        fit: The row's log-likelihood, plus the log of the factor by which it has narrowed the
            belief, since a vague prediction is not a wrong one.
    """
    if fit > GOOD_FIT:
        return False
    needed = fit + SURPRISING_FALL + np.count_nonzero(~np.isnan(row)) - 1
    if needed >= 0 and all(each.law.is_probability for each in bound.network.observations):
        return False
    with np.errstate(all="ignore"):
        return row_ceiling(bound, state, time, row).likely > needed


def surprise(
    bound: BoundModel,
    reading: tuple[float, Floats, float],
    state: Floats,
    variances: Callable[[], tuple[Floats, Floats]],
) -> Finding | None:
    """The finding that a row is surprising, if it is, for a belief that has variances.

    Args:
        bound: The model.
        reading: The time, the row and its log-likelihood.
        state: The belief's best state after the row.
        variances: Gives those of each variable before the row, and after it.
    """
    time, row, loglik = reading
    if loglik > GOOD_FIT:
        return None
    before, after = variances()
    present = np.flatnonzero(~np.isnan(row))
    ratios = np.sort(np.ravel(before / np.maximum(after, _COUNT_VARIANCE)).clip(1))
    narrowing = np.log(ratios[-len(present) :]).sum() / 2  # each cell narrows one direction
    if not is_surprising(bound, state, time, row, loglik + narrowing):
        return None
    subject = bound.network.source_columns[present[0]] if len(present) == 1 else "the row"
    return Finding(Kind.SURPRISING_ROW, time, subject=subject, details=(SURPRISING_SDS,))


class Shortfall(NamedTuple):
    """Page's cumulative sum of how far rows fall short of their ceilings.

    It runs over rows that every state of a belief fits alike. A state that was dropped at odds of
    e⁻¹⁸ can win such a run back, though no single row of it stands out.

    Attributes:
        total: The sum. It stays as it is once it is large.
        since: The time of the run's first row.
    """

    total: float = 0.0
    since: float = 0.0

    def ended(self) -> "Shortfall":
        """After a row that tells the belief's states apart."""
        return self if self.total > SURPRISING_FALL else Shortfall()

    def after(
        self, bound: BoundModel, state: Floats, time: float, row: Floats, loglik: float
    ) -> "Shortfall":
        """With one more row, whose log-likelihood under the belief is known.

        `state` is the belief's likeliest after the row.
        """
        if self.total > SURPRISING_FALL or loglik > -_ALLOWANCE:
            return self.ended()
        with np.errstate(all="ignore"):
            [fit] = log_likelihoods(bound, state[None], time, row)
            misfit = row_ceiling(bound, state, time, row).likely - fit
        total = self.total + misfit - _ALLOWANCE * np.count_nonzero(~np.isnan(row))
        if not 0 < total < math.inf:
            return Shortfall()
        return Shortfall(float(total), self.since if self.total else time)

    def findings(self) -> list[Finding]:
        return [Finding(Kind.UNFITTED_ROWS, self.since)] if self.total > SURPRISING_FALL else []
