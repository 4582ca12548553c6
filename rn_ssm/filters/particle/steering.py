"""Paths that are steered towards the next row, with the weights that make up for it."""

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.filters.moments.equations import moment_equations, unknowns
from rn_ssm.filters.moments.expectations import at_mean
from rn_ssm.filters.particle.guide import fill_guide, linearised_rows
from rn_ssm.model.model import BoundModel
from rn_ssm.numerics.dormand_prince import STAGE_ROWS, step_kernel
from rn_ssm.process.events import event_segments
from rn_ssm.process.segments import Segments, segments_of
from rn_ssm.simulation.paths import advance, follow
from rn_ssm.simulation.ssa.step import guide_size

MAX_VARIABLES = 60
MAX_GUIDE = 3000
# The share of the interval left at each change of guide. An exact row needs a finer approach.
_NOISY = np.array([1, 0.78, 0.56, 0.37, 0.22, 0.11, 0.045, 0.012, 0])
_EXACT = np.array([1, 0.8, 0.62, 0.46, 0.32, 0.2, 0.12, 0.07, 0.035, 0.016, 0.007, 0.003, 1e-3, 0])


class Steering:
    def __init__(self, bound: BoundModel) -> None:
        self.bound, network = bound, bound.network
        n, columns = len(network.variables), len(network.columns)
        if n > MAX_VARIABLES or guide_size(network) > MAX_GUIDE:
            raise InputError(
                f"'bridge' takes at most {MAX_VARIABLES} species, and {MAX_GUIDE:,} for the number "
                "of columns times that of species and reactions. Use 'bootstrap'."
            )
        equations = moment_equations(network, at_mean, n)
        self._kernels = step_kernel(unknowns(2 * n)), equations.kernel, linearised_rows(network)
        self._addresses = tuple(kernel.address for kernel in self._kernels)
        self._changes = np.ascontiguousarray(network.stoichiometry.T, dtype=float)
        self._work = (
            np.empty(equations.scratch_size),
            np.empty((STAGE_ROWS, unknowns(2 * n))),
            np.empty((columns, n + 2)),
            np.empty((5, columns, max(n, columns))),
        )
        is_exact = any(each.law.family == "Exactly" for each in network.observations)
        self._shares = _EXACT if is_exact else _NOISY

    def move(
        self,
        states: Floats,
        weights: Floats,
        interval: tuple[float, float],
        row: Floats,
        rng: np.random.Generator,
    ) -> tuple[Floats, Floats]:
        """The states at the end of the interval, and the log of each path's likelihood ratio.

        Steering starts after the last timed event. The guide starts from the weighted mean.
        """
        bound, (begin, end) = self.bound, interval
        *_, (last, _, closing) = event_segments(bound, begin, end)
        if last > begin and not closing:
            states, begin = (
                advance(bound, states, np.array([begin, last]), rng)[:, 0],
                last,
            )
        idle = closing or begin == end or np.isnan(row).all()
        legs = None if idle else self._guided_legs(weights @ states, begin, end, row)
        if legs is None:
            moved = advance(bound, states, np.array([begin, end]), rng)
            return moved[:, 0], np.zeros(len(states))
        starts = np.zeros((len(states), states.shape[1] + 1))
        starts[:, :-1] = states
        moved = follow(bound, starts, Segments(legs, np.array([0, len(legs)])), rng)
        return moved[:, 0, :-1].copy(), moved[:, 0, -1]

    def _guided_legs(self, centre: Floats, begin: float, end: float, row: Floats) -> Floats | None:
        network, theta, n = self.bound.network, self.bound.theta, len(centre)
        knots = end - (end - begin) * self._shares
        knots[0] = begin
        spans = segments_of(network, theta, knots).spans
        legs = np.empty((len(spans), 2 + guide_size(network)))
        legs[:, :2] = spans
        path, solved = np.empty((len(legs) + 1, n)), np.empty((len(legs), unknowns(2 * n)))
        path[0] = centre
        done = fill_guide(
            self._addresses, theta, self._changes, row, legs, path, solved, *self._work
        )
        return legs if done and np.isfinite(legs).all() else None
