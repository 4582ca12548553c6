"""Paths that are steered towards the next row, with the weights that make up for it.

The guide is linearised at the particles' mean. Far from there it can steer wrongly, and p/q, the
ratio of a path's density under the model to that under the guide, then has a long tail. So a share
α of the paths is left unsteered, and all are weighted by p / (α p + (1 − α) q), which is at most
1/α. This is defensive importance sampling (Hesterberg 1995).
"""

import math

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.filters.particle.guide import TUNING, Guide
from rn_ssm.model.bound import BoundModel
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.events import event_segments
from rn_ssm.process.segments import Segments, segments_of
from rn_ssm.simulation.paths import advance
from rn_ssm.simulation.ssa.simulator import follow
from rn_ssm.simulation.ssa.step import guide_size

MAX_VARIABLES = 60
MAX_GUIDE = 3000
# The share of the interval left at each change of guide. An exact row needs a finer approach.
_NOISY = np.array([1, 0.78, 0.56, 0.37, 0.22, 0.11, 0.045, 0.012, 0])
_EXACT = np.array([1, 0.8, 0.62, 0.46, 0.32, 0.2, 0.12, 0.07, 0.035, 0.016, 0.007, 0.003, 1e-3, 0])


class Steering:
    """Moves the particles of a bridge filter."""

    def __init__(self, bound: BoundModel) -> None:
        network = bound.network
        if len(network.variables) > MAX_VARIABLES or guide_size(network) > MAX_GUIDE:
            raise InputError(
                f"'bridge' takes at most {MAX_VARIABLES} species, and {MAX_GUIDE:,} for the number "
                "of columns times that of species and reactions. Use 'bootstrap'."
            )
        self.bound = bound
        self._guide = Guide(bound)
        is_exact = any(each.law.family == "Exactly" for each in network.observations)
        self._shares = _EXACT if is_exact else _NOISY

    def move(
        self,
        states: Floats,
        weights: Floats,
        interval: tuple[float, float],
        row: Floats,
        rng: Random,
    ) -> tuple[Floats, Floats]:
        """The states at the end of the interval, and the log of the factor for each one's weight.

        Args:
            states: Over (particle, variable), at the start of the interval.
            weights: Over the particles. The guide starts from their weighted mean.
            interval: Its start and end. Steering starts after the last timed event in it.
            row: The data at its end.
            rng: The source of randomness.
        """
        bound = self.bound
        begin, end = interval
        *_, (last_event, _, closing_events) = event_segments(bound, begin, end)
        if last_event > begin and not closing_events:
            states = advance(bound, states, np.array([begin, last_event]), rng)[:, 0]
            begin = last_event
        spans = None
        if begin < end and not closing_events and not np.isnan(row).all():
            knots = end - (end - begin) * self._shares
            knots[0] = begin
            plain = segments_of(bound.network, bound.theta, knots, at_kinks=False).spans
            spans = self._guide.along(plain, weights @ states, row)
        if spans is None:
            return advance(bound, states, np.array([begin, end]), rng)[:, 0], np.zeros(len(states))
        return self._steered(states, spans, rng)

    def _steered(self, states: Floats, spans: Floats, rng: Random) -> tuple[Floats, Floats]:
        size, variables = states.shape
        starts = np.zeros((size, variables + 2))
        starts[:, :variables] = states
        starts[:, -1] = (rng.random() + TUNING.unsteered * np.arange(size)) % 1 >= TUNING.unsteered
        ends = follow(self.bound, starts, Segments(spans, np.array([0, len(spans)])), rng)[:, 0]
        log_mixture = np.logaddexp(
            math.log(TUNING.unsteered), math.log1p(-TUNING.unsteered) - ends[:, -2]
        )
        return ends[:, :variables].copy(), -log_mixture
