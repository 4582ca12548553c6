"""Stops between and after the rows of a stepped model.

Only rows and events divide its time into steps, so that asking for an estimate cannot change the
likelihood. A stop within a step is a side branch: one shorter step from that step's start.
"""

import numpy as np

from rn_ssm.filters.schedule import Schedule
from rn_ssm.model.bound import BoundModel
from rn_ssm.process.events import events_at_stops
from rn_ssm.process.steps import step_count

# A stop within this share of a step of a boundary between steps is on it.
_ON_GRID = 1e-6


def on_step_grid(bound: BoundModel, schedule: Schedule) -> Schedule:
    """The schedule with each side stop moved back to the start of its step; itself if none."""
    if not bound.step:
        return schedule
    is_side = ~schedule.is_row
    if not is_side.any():
        return schedule
    rows = schedule.times[schedule.is_row]
    knots = np.union1d([bound.network.start_time, *events_at_stops(bound, rows)], rows)
    wanted = schedule.times[is_side]
    before = np.searchsorted(knots, wanted, side="right") - 1
    begin = knots[before]
    end = knots[np.minimum(before + 1, len(knots) - 1)]
    # After the last knot, steps have their full length and no end.
    is_open = before == len(knots) - 1
    count = np.where(is_open, np.inf, step_count(begin, end, bound.step))
    step = np.where(is_open, bound.step, (end - begin) / count)
    done = np.minimum(np.floor((wanted - begin) / step + _ON_GRID), count - 1)
    times = schedule.times.copy()
    times[is_side] = begin + done * step
    return schedule._replace(times=times)


def needs_branch(bound: BoundModel, time: float, wanted: float) -> bool:
    """Whether a stop that `on_step_grid` moved from `wanted` to `time` lies within a step."""
    return wanted - time > _ON_GRID * (bound.step or 0)
