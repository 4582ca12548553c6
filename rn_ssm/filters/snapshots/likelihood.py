"""The log-likelihood of one group's snapshots, from one solution of the master equation.

Each solution is checked against the individuals themselves: the mass that it has left out must be
too small to matter even to the least likely of them. What it tries depends on the values alone, so
its caches change no result.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.data.panel import Series
from rn_ssm.errors import FilterError, ImpossibleData, listing
from rn_ssm.filters.master_equation.belief import CUTOFFS
from rn_ssm.filters.master_equation.rates import Clock, Generator
from rn_ssm.filters.master_equation.recursion import Recursion
from rn_ssm.filters.master_equation.state_sets import locate
from rn_ssm.filters.master_equation.tuning import TUNING as EXACT
from rn_ssm.filters.snapshots.box import Box
from rn_ssm.filters.snapshots.scores import Densities, law_names
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import names_in
from rn_ssm.model.network import Network
from rn_ssm.process.events import smooth_segments
from rn_ssm.process.starts import fixed_starts
from rn_ssm.process.stationary import before_start, is_linear, settling_time


class _Tuning(NamedTuple):
    # The most that the mass which is left out may add to the log-likelihood.
    lost: float = 1e-6
    # Halving the steps in time may change it by this much. The error is then 15 times smaller.
    step_change: float = 5e-3
    most_panels: int = 256
    # A species' first cap is this multiple of its highest reading, and some more.
    headroom: float = 1.6
    least_cap: int = 24
    # A box's limits: its states times its jumps or its band, and the work of a banded solve.
    most_numbers: int = 4_000_000
    most_states: int = 100_000
    most_elimination: float = 2e9
    # A box with more diagonals for each jump is far from a rectangle, and mostly zeros.
    diagonals_per_jump: int = 8
    kept_in_cache: int = 64


_TUNING = _Tuning()
_LOG_LOST = math.log(_TUNING.lost)
_GAUSS_NODES = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)
_LEAN = 0.5 - 3**0.5 / 3


class Scored(NamedTuple):
    """The distribution at one time, and the log-likelihood of one individual of each row."""

    states: Floats
    masses: Floats
    logs: Floats


def logliks_of(series: Series, solution: list[Scored]) -> list[float]:
    """That of each time's individuals."""
    return [float(x.weights @ y.logs) for x, y in zip(series.snapshots, solution, strict=True)]


class _Course(NamedTuple):
    """At each time the masses, and the totals so far that have left the box or been neglected."""

    masses: list[Floats]
    left: list[float]
    neglected: list[float]
    outflow: Callable[[Floats], Floats]


class SnapshotLikelihood:
    """A function from a bound model to each time's `Scored`.

    A small network is solved on a Box. Any other goes by the exact filter's predictions.

    Args:
        network: The model's.
        series: The group.
        max_work: The most multiplications between two times.
    """

    def __init__(self, network: Network, series: Series, max_work: float) -> None:
        self._series = series
        self._max_work = max_work
        self._read = sorted(law_names(network).intersection(network.parameters))
        self._fits_a_box = not (network.timed_events or network.start_laws)
        self._is_linear = is_linear(network)
        self._cache: dict[Any, Any] = {}
        highest = np.nan_to_num(np.concatenate([x.rows for x in series.snapshots])).max(axis=0)
        self._caps = np.full(len(network.variables), float(_TUNING.least_cap))
        for columns, law, _ in network.observations:
            if law.family == "Exactly" or (len(columns) == 1 and law.record.is_discrete):
                cap = _TUNING.headroom * highest[network.columns.index(columns[0])]
                read = [network.position[x] for x in names_in(*law.arguments) & {*network.species}]
                self._caps[read] = self._caps[read].clip(math.ceil(cap) + _TUNING.least_cap)

    def __call__(self, bound: BoundModel) -> list[Scored]:
        solution = (self._on_boxes(bound) if self._fits_a_box else None) or self._followed(bound)
        for time, snapshot, scored in zip(
            self._series.times, self._series.snapshots, solution, strict=True
        ):
            if scored.logs.min() == -math.inf:
                raise ImpossibleData(
                    f"At time {time:g}, {described(bound, snapshot.rows[scored.logs.argmin()])} is "
                    f"impossible, or has a probability below {CUTOFFS[-1]:g}. Check that "
                    "individual, the values and the observation law. With no time column, the "
                    "model may need the line 'start stationary'."
                )
        return solution

    def _followed(self, bound: BoundModel) -> list[Scored]:
        """By the exact filter's sets of states, at deeper and deeper cut-offs."""
        recursion = Recursion(bound)
        for cutoff in CUTOFFS:
            lattice, now = recursion.start(cutoff, None), bound.network.start_time
            solution = []
            for time, snapshot in zip(self._series.times, self._series.snapshots, strict=True):
                lattice, now = recursion.predict(lattice, now, time, self._max_work), time
                masses = np.exp(lattice.log_masses)
                logs, stake = Densities(bound, lattice.states, time, snapshot)(masses)
                if not lattice.truncation.unplaced + stake < _LOG_LOST and cutoff > CUTOFFS[-1]:
                    break
                solution.append(Scored(lattice.states, masses, logs))
            else:
                break
        return solution

    def _on_boxes(self, bound: BoundModel) -> list[Scored] | None:
        """On larger boxes, longer series and shorter steps until each will do; or else None."""
        network, times = bound.network, self._series.times
        start = np.rint(fixed_starts(bound))
        caps = np.maximum(self._caps, start)
        cutoffs, panels, coarse = list(CUTOFFS[1:]), 1, None
        is_varying = network.varies_in_time and times[-1] > network.start_time
        while panels <= _TUNING.most_panels:
            found = self._box(bound, start, caps)
            if found is None:
                return None
            box, opening = found
            course = self._course(bound, box, opening, cutoffs[0], panels)
            if course is None:
                return None
            scores = [f(x) for f, x in zip(self._densities(bound, box), course.masses, strict=True)]
            stakes = [stake for _, stake in scores]
            if _matters(course.left, stakes):
                outflow = course.outflow(caps)
                if not outflow.any():
                    return None
                caps = np.where(outflow >= outflow.max() / 1000, 2 * caps, caps)
                continue
            if len(cutoffs) > 1 and _matters(course.neglected, stakes):
                cutoffs.pop(0)
                continue
            solution = [
                Scored(box.states, masses, logs)
                for masses, (logs, _) in zip(course.masses, scores, strict=True)
            ]
            if not is_varying or max(stakes) == math.inf or self._agree(solution, coarse):
                return solution
            coarse, panels = solution, 2 * panels
        return None

    def _agree(self, fine: list[Scored], coarse: list[Scored] | None) -> bool:
        """In the total; and in the root of the squares, which bounds an estimate's shift in sds."""
        if coarse is None:
            return False
        weights = np.concatenate([each.weights for each in self._series.snapshots])
        gaps = np.concatenate([x.logs - y.logs for x, y in zip(fine, coarse, strict=True)])
        return bool(max(abs(weights @ gaps), math.sqrt(weights @ gaps**2)) < _TUNING.step_change)

    def _cached(self, key: Any, make: Callable[[], Any]) -> Any:
        if key not in self._cache:
            if len(self._cache) >= _TUNING.kept_in_cache:
                self._cache = {}
            self._cache[key] = make()
        return self._cache[key]

    def _densities(self, bound: BoundModel, box: Box) -> list[Densities]:
        values = [bound.values[name] for name in self._read]
        kept = self._cached(box, lambda: [None, None])
        if kept[0] != values:
            pairs = zip(self._series.times, self._series.snapshots, strict=True)
            kept[:] = values, [Densities(bound, box.states, *pair) for pair in pairs]
        return kept[1]

    def _box(self, bound: BoundModel, start: Floats, caps: Floats) -> tuple[Box, Floats] | None:
        """The box under these caps, and the start's masses on it."""
        network = bound.network
        changes = Generator.of(bound, Clock.at(network.start_time)).changes

        def make() -> tuple[Box, Floats] | None:
            ends = np.linspace(network.start_time, self._series.times[-1], 8)
            times = ends if network.varies_in_time else ends[:1]
            generators = [Generator.of(bound, Clock.at(time)) for time in times]
            if network.is_stationary and network.varies_in_time:
                generators.append(Generator.of(before_start(bound), Clock.at(times[0])))
            most = min(_TUNING.most_states, _TUNING.most_numbers // len(changes))
            box = Box.reached(generators, start[None], caps, most)
            if box is None:
                if network.is_stationary and (caps > self._caps).any():
                    _require_fewer(bound, caps)
                return None
            return box, 1.0 * (locate(box.states, start[None]) == 0)

        # A jump that the box lacks, since its rate was 0, counts as leaving it.
        zeros = bound.theta[: len(network.parameters)] == 0
        return self._cached(tuple(x.tobytes() for x in (start, caps, changes, zeros)), make)

    def _course(
        self, bound: BoundModel, box: Box, masses: Floats, cutoff: float, panels: int
    ) -> _Course | None:
        """None if the box does not suit."""
        network = bound.network
        now, size = network.start_time, len(masses)
        left = neglected = 0.0
        seen = []
        if network.is_stationary:
            is_wide = size * box.reach**2 > _TUNING.most_elimination
            if is_wide or size * box.reach > 4 * _TUNING.most_numbers:
                return None
            process = before_start(bound) if network.varies_in_time else bound
            rates = box.rates(process, Clock.at(now))
            if (settled := box.settled(rates, masses)) is None:
                return None
            # Beyond a nonlinear network's valley there may be another peak, so it gets a long wait.
            masses, left = settled[0], settled[1] / (1 if self._is_linear else EXACT.slowness)
            seen.append((rates, masses))
        course = _Course([], [], [], lambda caps: sum(box.outflow(*x, caps) for x in seen))
        for time in self._series.times.tolist():
            work = 0.0
            for clock, span in _steps(bound, box, now, time, panels):
                rates = box.rates(bound, clock)
                work += span * rates.sum(axis=1).max() * size * box.diagonals
                is_sparse = box.diagonals > _TUNING.diagonals_per_jump * rates.shape[1]
                if is_sparse or work > self._max_work:
                    return None
                before = masses
                masses, leaked, tail = box.advanced(rates, masses, span, cutoff)
                if leaked > left:
                    # Mass that has passed through within the span has left no trace on the rim.
                    seen.append((rates, before + masses + leaked / size))
                left, neglected = left + leaked, neglected + tail
            now = time
            course.masses.append(masses)
            course.left.append(left)
            course.neglected.append(neglected)
        return course


def _steps(
    bound: BoundModel, box: Box, t0: float, t1: float, panels: int
) -> Iterator[tuple[Clock, float]]:
    """Frozen rates and their spans: the Magnus steps of master_equation/prediction.py."""
    if t1 == t0:
        return
    if not bound.network.varies_in_time:
        yield Clock.at(t1), t1 - t0
        return
    for start, stop in smooth_segments(bound, t0, t1, box.states):
        for begin, end in itertools.pairwise(np.linspace(start, stop, panels + 1).tolist()):
            early, late = (begin + node * (end - begin) for node in _GAUSS_NODES)
            for lean in (_LEAN, 1 - _LEAN):
                yield Clock(early, late, lean), (end - begin) / 2


def _matters(lost: list[float], stakes: list[float]) -> bool:
    pairs = zip(lost, stakes, strict=True)
    return any(x > CUTOFFS[-1] and math.log(x) + stake > _LOG_LOST for x, stake in pairs)


def _require_fewer(bound: BoundModel, caps: Floats) -> None:
    """Refuse counts that never settle; and one so large that no other set of states would do."""
    with contextlib.suppress(FilterError):
        settling_time(bound)
    if caps.max() > _TUNING.most_states / 10:
        raise FilterError(
            f"The stationary counts of {bound.network.variables[caps.argmax()]} go beyond "
            f"{caps.max() / 2:,.0f}, which is too many states to solve for. Check the values."
        )


def described(bound: BoundModel, row: Floats) -> str:
    """An individual's readings in words."""
    network = bound.network
    cells = zip(network.source_columns, network.censoring, row, strict=True)
    return listing(f"{name} {sign or '='} {x:g}" for name, sign, x in cells if not math.isnan(x))
