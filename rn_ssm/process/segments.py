"""Cuts time into segments on which every rate is smooth, and changes only modestly.

A stepper that stops at each cut cannot step over a switch, a kink or a pulse, and the SSA gets
tight bounds to thin against. A switch falls in the gap between two segments, which is as wide as
the clock's rounding.
"""

from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError
from rn_ssm.model.instants import slack
from rn_ssm.model.network import Network
from rn_ssm.process import cutting
from rn_ssm.process.covariates import rate_curves, require_between
from rn_ssm.process.watchers import switching_variables, watchers_of

MAX_SEGMENTS_PER_INTERVAL = 100_000
_NO_STATE = np.empty((1, 0))
_NO_CORNERS = np.empty((0, 2))


class Segments(NamedTuple):
    """`spans` has a row (start, end) per segment. Interval i has those in first[i]:first[i + 1]."""

    spans: Floats
    first: Ints


def segments_of(
    network: Network,
    theta: Floats,
    times: Floats,
    states: Floats | None = None,
    at_kinks: bool = True,
) -> Segments:
    """The segments of each interval between `times`: just one each, unless rates vary in time.

    Args:
        network: The model's.
        theta: The bound model's.
        times: Increasing.
        states: Over (state, variable). Switches whose times depend on the state, as in
            time > 4 + G, are found for these states alone.
        at_kinks: Whether to cut at kinks and at a covariate's corners, which thinning can ignore.
    """
    watchers = None
    if network.varies_in_time:
        distinct = _distinct(network, states)
        watchers = watchers_of(network, with_state=distinct is not _NO_STATE)
    if watchers is None:
        spans = np.empty((len(times) - 1, 2))
        spans[:, 0] = times[:-1]
        spans[:, 1] = times[1:]
        return Segments(spans, np.arange(len(times)))
    corners = _NO_CORNERS
    if network.rate_covariates:
        require_between(network, theta, times[0], times[-1])
        if at_kinks:
            corners = _corners(network, theta, times[0], times[-1])
    first_size = watchers.jumps + watchers.kinks
    bounds = 2 * (first_size + watchers.sizes)
    search = cutting.Search(
        kernel=watchers.kernel.address,
        switches=first_size if at_kinks else watchers.jumps,
        first_size=first_size,
        theta=theta,
        states=distinct,
        corners=corners,
        pending=np.empty((len(distinct), 2)),
        overall=np.empty((len(distinct), bounds)),
        work=np.empty((2, bounds)),
    )
    return _cut(search, watchers.jumps, np.ascontiguousarray(times, dtype=float))


def _distinct(network: Network, states: Floats | None) -> Floats:
    """The values that the switching variables take together."""
    if states is None or not len(states) or not switching_variables(network):
        return _NO_STATE
    columns = np.asarray(states, dtype=float)[:, switching_variables(network)]
    return np.ascontiguousarray(np.unique(columns, axis=0))


def _corners(network: Network, theta: Floats, t0: float, t1: float) -> Floats:
    """Over (corner, side). A held value changes as soon as the time counts as its knot's."""
    parts = []
    for covariate, _, corners in rate_curves(network, theta):
        first, last = np.searchsorted(corners, [t0, t1 + slack(t1)], side="right")
        inside = corners[first:last]
        ends = inside
        if covariate.as_steps:
            ends = np.nextafter(inside - 2 * slack(inside), -np.inf)
        parts.append(np.column_stack([ends, inside]))
    corners = np.concatenate(parts)
    return corners[np.argsort(corners[:, 0], kind="stable")]


def _cut(search: cutting.Search, jumps: int, times: Floats) -> Segments:
    first = np.arange(len(times))
    room = 4 * len(times) + len(search.corners) + 64
    most = MAX_SEGMENTS_PER_INTERVAL + 4 * len(search.corners) + 4 * len(search.states)
    while True:
        spans = np.empty((room, 2))
        status, i = cutting.cut(search, times, spans, first)
        if status == cutting.DONE:
            return Segments(spans[: first[-1]], first)
        if status == cutting.OUT_OF_ROOM and room - first[i] <= most:
            room *= 4
        elif search.switches > jumps:
            # The two sides of a min or a max are too close to tell apart, so its kinks are slight.
            search = search._replace(switches=jumps)
        else:
            raise FilterError(
                f"Between times {times[i]:.12g} and {times[i + 1]:.12g}, the rates switch or swing "
                f"more than {MAX_SEGMENTS_PER_INTERVAL:,} times. Check how they depend on time."
            )
