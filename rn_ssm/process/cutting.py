"""The compiled search for the ends of segments, by bisection on interval bounds.

It needs no formula for a switch, and cannot miss a pulse however short.
"""

import math
from typing import NamedTuple

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.model import instants
from rn_ssm.process.watchers import call_bounds

DONE, OUT_OF_ROOM, UNDECIDED = range(3)

# A switch is narrowed down to neighbouring doubles: this share of the clock's reading.
_RESOLUTION = 2.0**-53
# A cut that only keeps a function's size modest is placed to this share of the interval.
_CALM_RESOLUTION = 1e-12
# A function may change by this share of its size within a segment.
_MODEST = 0.5
# A positive function that falls below this share of its peak counts as that large.
_NEGLIGIBLE = 1e-3
# Bounds that stay undecided this long come from a comparison of two formulas that are equal.
_MOST_PROBES = 2_000_000

_slack = compiled(instants.slack)


class Search(NamedTuple):
    """What to watch, and room to work in.

    Attributes:
        kernel: The address of the watchers' kernel.
        switches: How many of its first parts are watched for a change.
        first_size: The first of the parts that are watched for their size.
        states: Over (state, switching variable).
        corners: Over (corner, side): where a segment must end, and where the next one starts.
        pending: Over (state, side): the same for each state's next switch.
        overall: Over (state, bound): the kernel's bounds over the whole interval.
        work: Over (2, bound).
    """

    kernel: int
    switches: int
    first_size: int
    theta: Floats
    states: Floats
    corners: Floats
    pending: Floats
    overall: Floats
    work: Floats


@compiled
def cut(search: Search, times: Floats, spans: Floats, first: Ints) -> tuple[int, int]:
    """Fill in `spans` and `first`. Returns the status, and the interval at which it stopped."""
    count = corner = 0
    corners = search.corners
    for i in range(len(times) - 1):
        first[i] = count
        start = times[i]
        stop = times[i + 1]
        for k in range(len(search.states)):
            _bounds(search, k, start, stop, search.overall[k])
        search.pending[:] = -math.inf
        while start < stop:
            while corner < len(corners) and corners[corner, 1] <= start:
                corner += 1
            end, resume = _next_switch(search, start, stop, times[i])
            if math.isnan(end):
                return UNDECIDED, i
            if corner < len(corners) and corners[corner, 0] < end:
                end = corners[corner, 0]
                resume = corners[corner, 1]
            count = _add_calm_segments(search, start, end, stop - times[i], spans, count)
            if count == len(spans):
                return OUT_OF_ROOM, i
            # What is left after a switch at the instant of the stop is only rounding.
            start = resume if resume < stop - 2 * _slack(stop) else stop
        if count == first[i]:
            spans[count] = stop
            count += 1
        if count == len(spans):
            return OUT_OF_ROOM, i
    first[len(times) - 1] = count
    return DONE, len(times) - 1


@compiled
def _bounds(search: Search, k: int, start: float, end: float, out: Floats) -> None:
    state = search.states[k]
    call_bounds(search.kernel, start=start, end=end, state=state, theta=search.theta, out=out)


@compiled
def _next_switch(search: Search, start: float, stop: float, origin: float) -> tuple[float, float]:
    """The last time before any state's next switch, and the first after it."""
    end = resume = stop
    resolution = _RESOLUTION * max(abs(origin), abs(stop))
    for k in range(len(search.states) if search.switches else 0):
        pending = search.pending[k]
        if pending[1] <= start:
            pending[0], pending[1] = _first_change(search, k, start, stop, resolution)
        if not pending[0] >= end:
            end = pending[0]
            resume = pending[1]
        if math.isnan(end):
            break
    return end, resume


@compiled
def _first_change(
    search: Search, k: int, start: float, stop: float, resolution: float
) -> tuple[float, float]:
    """Strides double while the bounds rule out a change, and halve while they do not."""
    _bounds(search, k, start, start, search.work[1])
    stride = stop - start
    for _ in range(_MOST_PROBES):
        if start >= stop:
            return stop, stop
        end = min(start + stride, stop)
        if _is_unchanged(search, k, start, end):
            start = end
            stride *= 2
        elif end - start > resolution and start < start + (end - start) / 2 < end:
            stride = (end - start) / 2
        elif _is_unchanged(search, k, end, end):
            start = end
            stride *= 2
        else:
            return start, end
    return math.nan, math.nan


@compiled
def _is_unchanged(search: Search, k: int, start: float, end: float) -> bool:
    """Whether the switches stay as in work[1]."""
    here = search.work[0]
    before = search.work[1]
    _bounds(search, k, start, end, here)
    for i in range(2 * search.switches):
        if here[i] != before[i] and not (math.isnan(here[i]) and math.isnan(before[i])):
            return False
    return True


@compiled
def _add_calm_segments(
    search: Search, start: float, stop: float, length: float, spans: Floats, count: int
) -> int:
    """Cover a stretch that has no switch. Returns the new count, which stops when spans is full."""
    resolution = max(_CALM_RESOLUTION * length, 2 * _RESOLUTION * max(abs(start), abs(stop)))
    while start < stop and count < len(spans):
        good = bad = stop
        for k in range(len(search.states)):
            if not _is_calm(search, k, start, good):
                good, bad = _last_calm_time(search, k, start, good, resolution)
        spans[count, 0] = start
        spans[count, 1] = good
        count += 1
        # Only a pole or a jump is calm over no stretch at all. It is left out.
        start = good if good > start else bad
    return count


@compiled
def _last_calm_time(
    search: Search, k: int, start: float, bad: float, resolution: float
) -> tuple[float, float]:
    good = start
    while bad - good > resolution:
        middle = (good + bad) / 2
        if _is_calm(search, k, start, middle):
            good = middle
        else:
            bad = middle
    return good, bad


@compiled
def _is_calm(search: Search, k: int, start: float, end: float) -> bool:
    """Whether each function moves by only a modest share of its size."""
    here = search.work[0]
    overall = search.overall[k]
    _bounds(search, k, start, end, here)
    for i in range(2 * search.first_size, len(here), 2):
        size = max(abs(here[i]), abs(here[i + 1]))
        largest = max(abs(overall[i]), abs(overall[i + 1]))
        if largest < math.inf:
            size = max(size, largest if overall[i] < 0 else _NEGLIGIBLE * largest)
        change = here[i + 1] - here[i]
        if change > _MODEST * size or change == math.inf:
            return False
    return True
