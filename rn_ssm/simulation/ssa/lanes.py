"""Keeps the SSA's lanes full: when one finishes a leg of its path, it takes up the next."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import aligned, compiled, host, take_number
from rn_ssm.codegen.random import STREAM_WORDS, seed_stream
from rn_ssm.model.network import Network
from rn_ssm.numerics.threads import share, thread_count
from rn_ssm.process.segments import Segments
from rn_ssm.simulation.ssa.step import MAX_LANES, call_ssa, ssa_kernel

_DONE, _PAUSED, _INVALID, _OVER_BUDGET = range(4)
# The rows of `jobs`, and the entries of `progress`.
_PATH, _LEG, _INTERVAL, _FIRST_STEP, _JOB_ROWS = range(5)
_BUSY, _STEPS, _CULPRIT = range(3)
# Python handles Ctrl-C between calls, so a call does about this many propensity evaluations.
_WORK_PER_CALL = 50_000_000
# Work that ends within this share of a call, about 0.3 ms, is not worth a second thread.
_TRIAL = 32


class Halt(NamedTuple):
    """Where a path could not go on: an invalid step, or else too many events."""

    invalid: bool
    state: Floats
    earliest: float
    latest: float
    # The time reached, if the step was valid.
    time: float


def lane_count(network: Network, paths: int) -> int:
    """Four registers per row hide the latency of a step, until large networks spill them."""
    if paths < 3:
        return 1
    register = 8 if "+avx512f" in host()[1] else 4
    small = len(network.species) + len(network.reactions) <= 40
    return min(register * (4 if small else 1), max(register, 1 << (paths - 1).bit_length()))


def run_paths(
    network: Network,
    theta: Floats,
    starts: Floats,
    legs: Segments,
    key: int,
    max_events: int,
    width: int | None = None,
    watch: Callable[[float], None] = lambda done: None,
) -> Floats | Halt:
    """From `starts`, the states at the end of each interval, over (path, interval, variable).

    A path may have up to `max_events` events in an interval. If the legs have a guide after their
    start and end, the paths are steered, and their last variable is the log weight. `watch` is
    told now and then what share of the work is done.
    """
    paths, size = starts.shape
    lanes = width or lane_count(network, paths)
    steered = legs.spans.shape[1] > 2
    kernel = ssa_kernel(network, lanes, steered)
    height = size + 1 + legs.spans.shape[1]
    loaded = legs.spans.shape[1] if steered or network.varies_in_time else 0
    states = np.empty((paths, len(legs.first) - 1, size))
    queue = np.zeros(1, dtype=np.int64)
    most = min(max_events, _WORK_PER_CALL // (lanes * (len(network.reactions) + 10)) + 1)
    halts: list[Halt] = []

    def worker() -> Callable[..., bool]:
        memory = aligned((height + STREAM_WORDS + _JOB_ROWS + 3, lanes))
        rows, words = memory[:height], memory[height:].view(np.int64)
        streams, jobs = words[:STREAM_WORDS].view(np.uint64), words[STREAM_WORDS:-3]
        progress = words[-3:].ravel()

        def proceed(steps: int = most, leading: bool = False) -> bool:
            status = _drive(
                kernel.address, rows, streams, jobs, progress, queue, theta, starts, *legs, loaded,
                states, key, max_events, steps,
            )  # fmt: skip
            if status == _DONE:
                return False
            lane = progress[_CULPRIT]
            begin, end = legs.spans[jobs[_LEG, lane], :2]
            time = end - max(rows[size, lane], 0)
            if status != _PAUSED:
                halts.append(Halt(status == _INVALID, rows[:size, lane].copy(), begin, end, time))
            elif leading:
                elapsed = (time - legs.spans[0, 0]) / max(np.ptp(legs.spans[:, :2]), 1e-300)
                begun = min(queue[0], paths)
                watch((begun - min(lanes, begun) * (1 - elapsed)) / paths)
            return not halts

        return proceed

    first = worker()
    if first(most // _TRIAL + 1):
        helpers = min(thread_count(), -(-paths // lanes)) - 1
        share(lambda: first(leading=True), [worker() for _ in range(helpers)])
    return halts[0] if halts else states


@compiled
def _drive(
    kernel: int,
    rows: Floats,
    streams: NDArray[np.uint64],
    jobs: Ints,
    progress: Ints,
    queue: Ints,
    theta: Floats,
    starts: Floats,
    spans: Floats,
    first: Ints,
    loaded: int,
    states: Floats,
    key: int,
    max_events: int,
    most_steps: int,
) -> int:
    paths, intervals, size = states.shape
    width = rows.shape[1]
    busy, steps = progress[_BUSY], progress[_STEPS]
    pause_at = steps + most_steps
    waiting = (1 << width) - 1 if steps == 0 else 0
    while True:
        while waiting:
            lane = trailing_zeros(waiting)
            bit = 1 << lane
            waiting ^= bit
            path, leg, interval = jobs[_PATH, lane], jobs[_LEG, lane] + 1, intervals
            if busy & bit:
                if math.isnan(rows[size, lane]):
                    progress[_CULPRIT] = lane
                    return _INVALID
                interval = jobs[_INTERVAL, lane]
                if leg == first[interval + 1]:
                    for i in range(size):
                        states[path, interval, i] = rows[i, lane]
                    interval += 1
            if interval == intervals:
                path, leg, interval = take_number(queue), 0, 0
                if path >= paths:
                    busy &= ~bit
                    continue
                for i in range(size):
                    rows[i, lane] = starts[path, i]
            # Waiting times have no memory, so a leg may start afresh.
            rows[size, lane] = spans[leg, 1] - spans[leg, 0]
            for i in range(loaded):
                rows[size + 1 + i, lane] = spans[leg, i]
            seed_stream(streams, lane, key, path, leg)
            jobs[_PATH, lane], jobs[_LEG, lane], jobs[_INTERVAL, lane] = path, leg, interval
            if leg == first[interval]:
                jobs[_FIRST_STEP, lane] = steps
            busy |= bit
        if not busy:
            return _DONE
        if steps >= pause_at:
            break
        result = call_ssa(
            kernel, rows=rows, streams=streams, theta=theta, busy=busy, most=pause_at - steps
        )
        steps += result >> MAX_LANES
        waiting = result & ((1 << MAX_LANES) - 1)

    progress[_BUSY], progress[_STEPS] = busy, steps
    for lane in range(width):
        if busy >> lane & 1:
            progress[_CULPRIT] = lane
            if steps - jobs[_FIRST_STEP, lane] >= max_events:
                return _OVER_BUDGET
    return _PAUSED
