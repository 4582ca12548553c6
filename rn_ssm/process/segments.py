"""Cuts time into pieces on which every rate is continuous, and changes only modestly.

A stepper that stops at each cut cannot step over a switch or a pulse, and the SSA gets tight
bounds to thin against. The cuts are found by bisection on interval bounds, so no formula for them
is needed. A switch falls in a gap of relative length 1e-12 between two pieces.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import sympy as sp

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.intervals import Intervals
from rn_ssm.codegen.jit import Kernel, compiled
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.errors import FilterError
from rn_ssm.model.expressions import TIME, names_in
from rn_ssm.model.functions import Floor, Group, Remainder, Staircase
from rn_ssm.model.network import Network

MAX_PIECES_PER_INTERVAL = 100_000
_GAP = 1e-12

_BOUNDS = Signature(start=Kind.REAL, end=Kind.REAL, theta=Kind.REALS, out=Kind.REALS)
_call_bounds = caller(_BOUNDS)


class Segments(NamedTuple):
    """`spans` has a row (start, end) per piece. Interval i has the pieces first[i]:first[i + 1]."""

    spans: Floats
    first: Ints


def segments_of(network: Network, theta: Floats, times: Floats) -> Segments:
    """The pieces of each interval between `times`: just one each, unless rates vary in time."""
    first = np.arange(len(times))
    kernel, count = _watcher(network) if network.varies_in_time else (None, 0)
    if not (kernel and count):
        spans = np.empty((len(times) - 1, 2))
        spans[:, 0], spans[:, 1] = times[:-1], times[1:]
        return Segments(spans, first)
    room, work = 4 * len(times) + 64, np.empty((2, 2 * count))
    while True:
        spans = np.empty((room, 2))
        done = _cut(kernel.address, theta, times, spans, first, work)
        if done == len(times) - 1:
            return Segments(spans[: first[-1]], first)
        if room - first[done] > MAX_PIECES_PER_INTERVAL:
            raise FilterError(
                f"Between times {times[done]:g} and {times[done + 1]:g}, the rates switch or swing "
                f"more than {MAX_PIECES_PER_INTERVAL:,} times. Check how they depend on time."
            )
        room *= 4


@functools.lru_cache(maxsize=128)
def _watcher(network: Network) -> tuple[Kernel, int]:
    """kernel(start, end, theta, out) bounds each function of time alone within the rates."""
    allowed = {"time", *network.parameters}.difference(network.variables)
    kinds = sp.Function, sp.Pow, sp.Min, sp.Max, sp.core.relational.Relational
    found = set().union(*(each.rate.tree.atoms(*kinds) for each in network.reactions))
    watched = [x for x in found if TIME in x.free_symbols and names_in(x) <= allowed]
    watched = [x for x in watched if not isinstance(x, Group)]
    watched += [Floor(x.args[0] / x.args[1]) for x in watched if isinstance(x, Remainder)]
    code = Code(_BOUNDS)
    start, end, theta, out = code.arguments
    bounds = Intervals(Formulas.of_parameters(code, network, theta), start, end)
    for i, tree in enumerate(sorted(watched, key=sp.default_sort_key)):
        low, high = bounds(tree)
        if not isinstance(tree, sp.Expr):
            low, high = code.real(0), (high & ~low).choose(1, 0)
        elif isinstance(tree, Staircase):
            low, high = code.real(0), (high > low).choose(1, 0)
        out[2 * i], out[2 * i + 1] = low, high
    return code.finish(), len(watched)


@compiled
def _cut(
    kernel: int, theta: Floats, times: Floats, spans: Floats, first: Ints, work: Floats
) -> int:
    """Returns how many intervals were done before `spans` ran out of room."""
    count = 0
    for i in range(len(times) - 1):
        first[i], start, stop = count, times[i], times[i + 1]
        gap = _GAP * max(abs(start), abs(stop))
        _call_bounds(kernel, start=start, end=stop, theta=theta, out=work[1])
        while start < stop or count == first[i]:
            if count == len(spans):
                return i
            good, bad = start, stop
            if _is_calm(kernel, theta, start, stop, work):
                good = stop
            while bad - good > gap:
                middle = (good + bad) / 2
                if _is_calm(kernel, theta, start, middle, work):
                    good = middle
                else:
                    bad = middle
            spans[count, 0], spans[count, 1] = start, good
            count, start = count + 1, max(bad, good + gap)
    first[len(times) - 1] = count
    return len(times) - 1


@compiled
def _is_calm(kernel: int, theta: Floats, start: float, end: float, work: Floats) -> bool:
    """Whether each function moves by at most half its size. work[1] has its bounds overall."""
    here, overall = work[0], work[1]
    _call_bounds(kernel, start=start, end=end, theta=theta, out=here)
    for i in range(0, len(here), 2):
        size = max(abs(here[i]), abs(here[i + 1]))
        largest = max(abs(overall[i]), abs(overall[i + 1]))
        if largest < math.inf:
            size = max(size, largest if overall[i] < 0 else 1e-3 * largest)
        change = here[i + 1] - here[i]
        if change > size / 2 or change == math.inf:
            return False
    return True
