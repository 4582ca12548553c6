"""The separate peaks of an objective, told from the points of one ridge by the valleys between."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.differences import curvature
from rn_ssm.inference.optimise.explore import TUNING, explore, on_another_hill
from rn_ssm.inference.optimise.maximise import Optimum, distinct, maximise
from rn_ssm.inference.optimise.objective import Objective

# From a point, and the coordinates to hold, to the nearest maximum.
Climb = Callable[[Floats, Sequence[int]], Optimum]


class Peak(NamedTuple):
    """A local maximum, with minus the Hessian there over the coordinates twice."""

    point: Floats
    height: float
    information: Floats


def find_peaks(
    density: LogDensity,
    objective_of: Callable[[LogDensity], Objective],
    starts: int,
    rng: np.random.Generator,
    held: Sequence[int] = (),
    depth: float = 8.0,
) -> list[Peak]:
    """Each peak within `depth` of the highest, highest first. The rest is as for `explore`."""
    objective = objective_of(density)

    def information(point: Floats) -> Floats:
        return curvature(objective, point, np.ones(len(point)))

    def climb(point: Floats, also_held: Sequence[int]) -> Optimum:
        return maximise(objective, point, [*held, *also_held], True, information(point))

    optima = explore(density, objective_of, starts, rng, held)
    judge = objective_of(density.surrogate() or density)
    if optima and (start := on_another_hill(density.space, judge, optima, rng)) is not None:
        optima = distinct([*optima, maximise(objective, start, held, True, rival=optima[0].point)])
    peaks = separate(objective, optima, climb, depth)
    return [Peak(each.point, each.height, information(each.point)) for each in peaks]


def separate(
    objective: Objective, optima: Sequence[Optimum], climb: Climb, depth: float
) -> list[Optimum]:
    """The top of each hill that these rough maxima lie on, to `depth` below the highest.

    Both the maxima and the result come highest first.
    """
    peaks: list[Optimum] = []
    for rough in optima[: TUNING.most_peaks]:
        if peaks and rough.height < peaks[0].height - depth - TUNING.same_height:
            break
        if all(_has_valley(objective, rough, each, climb) for each in peaks):
            top = climb(rough.point, ())
            apart = [each for each in peaks if _has_valley(objective, top, each, climb)]
            joined = [each for each in peaks if not any(each is x for x in apart)]
            top = max([top, *joined], key=lambda each: each.height)
            peaks = sorted([top, *apart], key=lambda each: -each.height)
    return [each for each in peaks if each.height >= peaks[0].height - depth]


def _has_valley(objective: Objective, one: Optimum, other: Optimum, climb: Climb) -> bool:
    """Whether every way from one point to the other dips below both.

    The straight way also dips where a ridge bends. So from its lowest point a climb tries to get
    back up, with the coordinate held in which the two differ most, since every way crosses that.
    """
    floor = min(one.height, other.height) - TUNING.valley
    lowest = min(np.linspace(one.point, other.point, 5)[1:-1], key=objective.__call__)
    if objective(lowest) > floor:
        return False
    return climb(lowest, [int(np.abs(one.point - other.point).argmax())]).height < floor
