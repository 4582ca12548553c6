"""Exact paths, with a queue of leaving times for each dwell time (Anderson 2007).

The SSA's kernel takes one step at a time, and never past the next leaving. A state's memory is over
(slot, dwell time). Each column is a heap of the times that are left, and then zeros.
"""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import aligned, compiled
from rn_ssm.codegen.random import STREAM_WORDS, next_uniform, seed_stream
from rn_ssm.errors import FilterError
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.instants import slack
from rn_ssm.numerics.pace import pace
from rn_ssm.numerics.seeds import Random
from rn_ssm.numerics.threads import in_slices
from rn_ssm.process.draws import arguments_of
from rn_ssm.process.dwell import DUE, without_dwells
from rn_ssm.process.masses import EXACTLY
from rn_ssm.process.sampler import Stream, call_total, total_address
from rn_ssm.process.segments import segments_of
from rn_ssm.simulation.ssa.lanes import Halt
from rn_ssm.simulation.ssa.simulator import stopped
from rn_ssm.simulation.ssa.sparse import is_sparse, sparse_kernel
from rn_ssm.simulation.ssa.step import call_ssa, ssa_kernel
from rn_ssm.simulation.varied import VariedModel, own_parameters

MOST_QUEUED = 100_000_000
_DONE, _FULL, _INVALID, _OVER_BUDGET = range(4)
_STEPS_PER_CALL = 2_000_000
_PATHS_PER_THREAD = 1000
_HEADROOM = 1.25
_INSTANT = 1e-200


class _Task(NamedTuple):
    """What all threads share.

    Attributes:
        own: The parameters that differ between paths, over (path, parameter).
        spans: The segments, over (segment, start or end).
        dwells: Over (dwell time, its species or reaction or family), by species.
        arguments: Those of their laws, over (path or 1, dwell time, 2).
        states: Those at the start, over (path, column). The first `size` are the variables.
    """

    kernel: int
    sampler: int
    key: int
    theta: Floats
    own: Floats
    spans: Floats
    dwells: Ints
    arguments: Floats
    states: Floats
    size: int
    rounding: float
    max_events: int
    may_lose: bool


def queued_move(bound: BoundModel, states: Floats, t0: float, t1: float, rng: Random) -> Floats:
    """The states at t1, with no timed event in between."""
    network = bound.network
    size, paths = len(network.variables), len(states)
    inner = without_dwells(bound, on_demand=True).network
    names, own = own_parameters(bound, paths)
    kernel, height = (
        sparse_kernel(inner, (*names, DUE))
        if is_sparse(inner)
        else (ssa_kernel(inner, 1, False, (*names, DUE)), size + 3)
    )
    dwells, arguments = [], []
    for j in (j for each in network.dwells.values() for j in each):
        [(species, _)], law = network.reactions[j].reactants, network.reactions[j].dwell
        assert law
        dwells.append([network.position[species], j, law.record.code])
        arguments += [*arguments_of(law, bound.values), 0.0][:2]
    task = _Task(
        kernel=kernel.address,
        sampler=total_address(),
        key=int(rng.integers(2**63)),
        theta=bound.theta,
        own=own,
        spans=segments_of(inner, bound.theta, np.array([t0, t1]), at_kinks=False).spans,
        dwells=np.array(dwells),
        arguments=np.stack(np.broadcast_arrays(*arguments), axis=-1).reshape(-1, len(dwells), 2),
        states=np.ascontiguousarray(states),
        size=size,
        rounding=4 * slack(t1) + 1e-11 * (t1 - t0),
        max_events=bound.max_events,
        may_lose=isinstance(bound, VariedModel),
    )
    slots = int((states.shape[1] - size) / len(dwells) * _HEADROOM) + 12
    while paths * slots * len(dwells) <= MOST_QUEUED:
        after = np.empty((paths, size + slots * len(dwells)))
        used = _move_all(bound, task, after, height)
        if used <= slots:
            return after[:, : size + used * len(dwells)]
        slots = 2 * used
    raise FilterError(
        f"On the way to time {t1:g}, {paths:,} exact paths would keep more than {MOST_QUEUED:,} "
        "leaving times. Add a line such as 'step 0.1' to the model, which counts the molecules of "
        "each age instead."
    )


def _move_all(bound: BoundModel, task: _Task, after: Floats, height: int) -> int:
    """Returns the most slots that a path needs. It gives up if `after` has too few."""
    used = [1]
    watch = pace("Simulating these paths")

    def move(first: int, stop: int) -> None:
        rows, lane = aligned((height, 1)), np.zeros((task.own.shape[1] + 1, 1))
        streams = np.zeros((STREAM_WORDS, 1), np.uint64)
        sizes = np.zeros(len(task.dwells), np.int64)
        heaps = np.empty(((after.shape[1] - task.size) // len(sizes), len(sizes)))
        path = first
        while path < stop and max(used) <= len(heaps):
            path, status, most = _follow(task, after, path, stop, heaps, sizes, rows, lane, streams)
            used.append(int(rows[task.dwells[:, 0]].max()) if status == _FULL else most)
            if status in (_INVALID, _OVER_BUDGET):
                t0, t1 = task.spans[0, 0], task.spans[-1, 1]
                halt = Halt(status == _INVALID, rows[: task.size, 0], t0, t1, t0)
                raise stopped(bound, halt, len(after))
            if not first:
                watch(path / stop)

    in_slices(move, len(after), _PATHS_PER_THREAD)
    return max(used)


@compiled
def _follow(
    task: _Task,
    after: Floats,
    path: int,
    stop: int,
    heaps: Floats,
    sizes: Ints,
    rows: Floats,
    lane: Floats,
    streams: Ints,
) -> tuple[int, int, int]:
    """Move paths for a while. Returns the next to do, a status, and the most slots in use."""
    size, length = task.size, task.spans[-1, 1] - task.spans[0, 0]
    work = most = 0
    while path < stop and work < _STEPS_PER_CALL:
        state = task.states[path]
        for i in range(size):
            rows[i, 0] = state[i]
        for i in range(task.own.shape[1]):
            lane[i, 0] = task.own[path, i]
        for d in range(len(sizes)):
            sizes[d] = 0
            for i in range(size + d, len(state), len(sizes)):
                heaps[sizes[d], d] = state[i]
                sizes[d] += state[i] > 0
        status, steps = _follow_path(task, path, heaps, sizes, rows, lane, streams)
        if status == _FULL or (status != _DONE and not task.may_lose):
            return path, status, most
        for i in range(size):
            after[path, i] = rows[i, 0] if status == _DONE else math.nan
        for d in range(len(sizes)):
            held = sizes[d] if status == _DONE else 0
            most = max(most, held)
            for slot in range(len(heaps)):
                left = heaps[slot, d] - length if slot < held else 0.0
                after[path, size + slot * len(sizes) + d] = left
        work += steps + len(heaps)
        path += 1
    return path, _DONE, most


@compiled
def _follow_path(
    task: _Task, path: int, heaps: Floats, sizes: Ints, rows: Floats, lane: Floats, streams: Ints
) -> tuple[int, int]:
    """Returns a status, and the number of steps. Times count from the first segment's start."""
    size, origin = task.size, task.spans[0, 0]
    seed_stream(streams, 0, task.key, path, 1)
    stream = np.uint64(streams[0, 0])
    seed_stream(streams, 0, task.key, path, 0)
    now, segment = 0.0, 0
    for steps in range(task.max_events):
        status, stream = _reconcile(task, path, heaps, sizes, rows, now, stream)
        if status != _DONE:
            return status, steps
        first, due = -1, math.inf
        for d in range(len(sizes)):
            if sizes[d] and heaps[0, d] < due:
                first, due = d, heaps[0, d]
        is_due = due <= now + task.rounding
        while not is_due and now >= task.spans[segment, 1] - origin:
            segment += 1
            if segment == len(task.spans):
                return _DONE, steps
        begin, end = task.spans[segment, 0], task.spans[segment, 1]
        horizon = now if is_due else min(due, end - origin)
        if is_due:
            _remove(heaps, sizes, first, 0)
        lane[-1, 0] = task.dwells[first, 1] + 1 if is_due else 0
        rows[size, 0] = _INSTANT if is_due else horizon - now
        rows[size + 1, 0] = begin
        rows[size + 2, 0] = min(max(origin + horizon, begin), end)
        call_ssa(
            task.kernel, rows=rows, own=lane, streams=streams, theta=task.theta, busy=1, most=1
        )
        if math.isnan(rows[size, 0]):
            return _INVALID, steps
        now = horizon if is_due else horizon - max(rows[size, 0], 0.0)
    return _OVER_BUDGET, task.max_events


@compiled
def _reconcile(
    task: _Task, path: int, heaps: Floats, sizes: Ints, rows: Floats, now: float, stream: Stream
) -> tuple[int, Stream]:
    """Queue the molecules that have just arrived, and drop at random as many as were taken."""
    arguments = task.arguments[min(path, len(task.arguments) - 1)]
    stop = 0
    while stop < len(sizes):
        first, held = stop, 0
        while stop < len(sizes) and task.dwells[stop, 0] == task.dwells[first, 0]:
            held += sizes[stop]
            stop += 1
        count = rows[task.dwells[first, 0], 0]
        if not 0 <= count <= len(heaps):
            return (_FULL if count > 0 else _INVALID), stream
        for _ in range(held, int(count)):
            soonest, least = first, math.inf
            for d in range(first, stop):
                _, stream = next_uniform(stream)
                family, time, b = task.dwells[d, 2], arguments[d, 0], arguments[d, 1]
                if family != EXACTLY:
                    time = call_total(task.sampler, (family, stream, 1.0, time, b, 0.0))
                if not time >= 0:
                    return _INVALID, stream
                if time < least:
                    soonest, least = d, time
            sizes[soonest] += 1
            _place(heaps, sizes, soonest, sizes[soonest] - 1, now + least)
        for among in range(held, int(count), -1):
            u, stream = next_uniform(stream)
            d, slot = first, int(u * among)
            while slot >= sizes[d]:
                slot -= sizes[d]
                d += 1
            _remove(heaps, sizes, d, slot)
    return _DONE, stream


@compiled
def _remove(heaps: Floats, sizes: Ints, d: int, slot: int) -> None:
    sizes[d] -= 1
    if slot < sizes[d]:
        _place(heaps, sizes, d, slot, heaps[sizes[d], d])


@compiled
def _place(heaps: Floats, sizes: Ints, d: int, slot: int, time: float) -> None:
    """Put a time into a heap whose one hole is at this slot."""
    while slot and heaps[(slot - 1) // 2, d] > time:
        heaps[slot, d] = heaps[(slot - 1) // 2, d]
        slot = (slot - 1) // 2
    while 2 * slot + 1 < sizes[d]:
        child = 2 * slot + 1
        child += child + 1 < sizes[d] and heaps[child + 1, d] < heaps[child, d]
        if heaps[child, d] >= time:
            break
        heaps[slot, d] = heaps[child, d]
        slot = child
    heaps[slot, d] = time
