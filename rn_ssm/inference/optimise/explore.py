"""Several searches for the hills of an objective, with a fast filter's help where it is sound."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity, has_diverged
from rn_ssm.inference.optimise.differences import curvature
from rn_ssm.inference.optimise.maximise import Optimum, distinct, maximise
from rn_ssm.inference.optimise.objective import Objective


class _Tuning(NamedTuple):
    tries_per_start: int = 5  # scattered points, of which the best is climbed
    agreement: float = 2.0  # two log-likelihoods agree if they differ by less than this,
    agreement_per_row: float = 0.05  # and a little more for each row
    same_height: float = 0.5  # rough searches of one hill end this close


TUNING = _Tuning()


def is_close_at(surrogate: LogDensity, point: Floats, loglik: float) -> bool:
    """Whether the surrogate gives about this log-likelihood at a point."""
    rows = sum(len(each.times) for each in surrogate.panel.series.values())
    difference = surrogate(surrogate.space.values(point)).total - loglik
    return abs(difference) < TUNING.agreement + TUNING.agreement_per_row * rows


def is_accurate_at(surrogate: LogDensity, point: Floats, loglik: float) -> bool:
    """Whether it does, and its filter does not diverge there."""
    findings = surrogate.findings(surrogate.space.values(point))
    return is_close_at(surrogate, point, loglik) and not has_diverged(findings)


agrees = is_accurate_at
surrogate_of = LogDensity.surrogate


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

    surrogate = density.surrogate()
    suggested = []
    if surrogate:
        suggested = explore(surrogate, objective_of, starts, rng, space.hyperparameters)
    peak = place(suggested[0].point) if suggested else space.initial
    if (
        surrogate
        and suggested
        and is_accurate_at(surrogate, peak, density(space.values(peak)).total)
    ):
        # Its curvature also keeps the first steps from wild values, which can be very costly.
        information = curvature(objective_of(surrogate), suggested[0].point, np.ones(len(peak)))
        rivals = [x for x in suggested if x.height > suggested[0].height - 2 * TUNING.agreement]
        found = [climb(x, information) for x in (space.initial, *(x.point for x in rivals))]
        if found[0].height < found[1].height + TUNING.same_height:
            return distinct(found)
    else:
        found = [climb(x) for x in (space.initial, *(x.point for x in suggested[:1]))]

    tries = [place(space.scattered(rng)) for _ in range((starts - 1) * TUNING.tries_per_start)]
    for point in tries:
        point[space.hyperparameters] = space.initial[space.hyperparameters]
    promising = distinct([Optimum(objective(point), point) for point in tries])
    for each in promising[: starts - 1]:
        rival = max(found, key=lambda x: x.height).point
        found.append(maximise(objective, each.point, held, roughly=True, rival=rival))
    optima = distinct(found)
    return [_recombined(objective, optima)] if optima and space.own else optima


def _recombined(objective: Objective, optima: list[Optimum]) -> Optimum:
    """The highest optimum, in which each series has the best of its own values from any."""
    point = optima[0].point
    terms = objective.terms(point)
    for other in optima[1:]:
        for series, block in enumerate(objective.blocks):
            trial = point.copy()
            trial[block] = other.point[block]
            term = objective.alone(series)(trial)
            if term > terms[series]:
                point = trial
                terms[series] = term
    return Optimum(float(terms.sum()), point)
