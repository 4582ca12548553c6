"""Several searches for the hills of an objective, with a fast filter's help where it is sound."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.methods import as_method
from rn_ssm.filters.methods import method as with_options
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.differences import curvature
from rn_ssm.inference.optimise.maximise import Optimum, distinct, maximise
from rn_ssm.inference.optimise.objective import Objective
from rn_ssm.model.model import network_of

_SURROGATE = "gpf"
_COARSE_CELLS = 12
_TRIES_PER_START = 5
# Two log-likelihoods agree if they differ by less than this, and a little more for each row.
_AGREEMENT = 2.0
_AGREEMENT_PER_ROW = 0.05
# Rough searches of one hill end this close in height.
_SAME_HEIGHT = 0.5


def surrogate_of(density: LogDensity) -> LogDensity | None:
    """A smooth and cheap stand-in, which only ever suggests points for the method to judge."""
    method = density.method
    if method.name == "mixture":
        # One Gaussian misses the very switches and cycles that this method is chosen for.
        is_coarse = (method.size or math.inf) <= _COARSE_CELLS
        return None if is_coarse else density.by(with_options(method, cells=_COARSE_CELLS))
    is_users_own = method.name is None and not method.is_random
    is_refused = bool(as_method(_SURROGATE).unhonoured(network_of(density.space.model)))
    if method.is_cheap or is_users_own or is_refused:
        return None
    return density.by(_SURROGATE)


def is_close(surrogate: LogDensity, point: Floats, loglik: float) -> bool:
    """Whether the surrogate gives about this log-likelihood at a point."""
    rows = sum(len(each.times) for each in surrogate.panel.series.values())
    difference = surrogate(surrogate.space.values(point)).total - loglik
    return abs(difference) < _AGREEMENT + _AGREEMENT_PER_ROW * rows


def agrees(surrogate: LogDensity, point: Floats, loglik: float) -> bool:
    """Whether it does, and follows the state there too."""
    values = surrogate.space.values(point)
    return is_close(surrogate, point, loglik) and not surrogate.report(values).has_lost_state


def explore(
    density: LogDensity,
    objective_of: Callable[[LogDensity], Objective],
    starts: int,
    rng: np.random.Generator,
    held: Sequence[int] = (),
    place: Callable[[Floats], Floats] = lambda point: point,
) -> list[Optimum]:
    """Rough local maxima under a deterministic method, highest first.

    A costly method climbs from the model's own values and from the surrogate's best peak. It is
    spared its other starts only if the surrogate is right at that peak, and the climb from the
    model's values finds nothing higher.

    Args:
        density: Its method judges every result.
        objective_of: The log-likelihood or the log posterior of a density.
        starts: How many points to search from, of which the first is the model's own values.
        rng: It scatters the others.
        held: The coordinates that the method's own climbs leave as they are.
        place: Moves a point to one that the method can take.
    """
    space = density.space
    objective = objective_of(density)

    def climb(start: Floats, information: Floats | None = None) -> Optimum:
        return maximise(objective, place(start), held, True, information)

    surrogate = surrogate_of(density)
    suggested = []
    if surrogate:
        suggested = explore(surrogate, objective_of, starts, rng, space.hyperparameters)
    peak = suggested[0].point if suggested else None
    if surrogate and peak is not None and _is_borne_out(surrogate, density, place(peak)):
        # Its curvature also keeps the first steps from wild values, which can be very costly.
        information = curvature(objective_of(surrogate), peak, np.ones(len(peak)))
        rivals = [x for x in suggested if x.height > suggested[0].height - 2 * _AGREEMENT]
        found = [climb(x, information) for x in (space.initial, *(x.point for x in rivals))]
        if found[0].height < found[1].height + _SAME_HEIGHT:
            return distinct(found)
    else:
        found = [climb(x) for x in (space.initial, *(x.point for x in suggested[:1]))]

    tries = [place(space.scattered(rng)) for _ in range((starts - 1) * _TRIES_PER_START)]
    for point in tries:
        point[space.hyperparameters] = space.initial[space.hyperparameters]
    promising = distinct([Optimum(objective(point), point) for point in tries])
    for each in promising[: starts - 1]:
        rival = max(found, key=lambda x: x.height).point
        found.append(maximise(objective, each.point, held, roughly=True, rival=rival))
    optima = distinct(found)
    if optima and space.own:
        return [_recombined(objective, optima)]
    return optima


def _is_borne_out(surrogate: LogDensity, density: LogDensity, point: Floats) -> bool:
    return agrees(surrogate, point, density(density.space.values(point)).total)


def _recombined(objective: Objective, optima: list[Optimum]) -> Optimum:
    """The highest optimum, in which each series has the best of its own values from any."""
    point = optima[0].point
    terms = objective.terms(point)
    for other in optima[1:]:
        for series, block in enumerate(objective.blocks):
            trial = point.copy()
            trial[block] = other.point[block]
            term = objective.term(trial, series)
            if term > terms[series]:
                point = trial
                terms[series] = term
    return Optimum(float(terms.sum()), point)
