"""The distribution at the start time, on a finite set of states."""

from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.master_equation import state_sets
from rn_ssm.filters.master_equation.state_sets import merged, too_many_states
from rn_ssm.model.model import BoundModel
from rn_ssm.process.events import after_events, opening_events
from rn_ssm.process.starts import fixed_starts, start_masses


class Start(NamedTuple):
    """Distinct states over (state, variable), their masses, and the mass that is left out."""

    states: Floats
    masses: Floats
    dropped: float


def start_distribution(bound: BoundModel, cutoff: float) -> Start:
    """The states at the start, after any events there, down to about the cut-off."""
    time = bound.network.start_time
    states, masses, dropped = _given_counts(bound, cutoff)
    moved = after_events(bound, states, time, opening_events(bound))
    states, column = merged(moved, masses[:, None])
    return Start(states, column[:, 0], dropped)


def _given_counts(bound: BoundModel, cutoff: float) -> Start:
    states = np.rint(fixed_starts(bound))[None] + 0.0
    masses = np.ones(1)
    dropped = 0.0
    for i, law, _ in bound.random_starts():
        found = start_masses(law, bound.values, cutoff, state_sets.MAX_STATES // len(states))
        if found is None:
            raise too_many_states(bound.network.start_time)
        counts, chances = found
        states = np.repeat(states, len(counts), axis=0)
        states[:, i] = np.resize(counts, len(states))
        masses = np.outer(masses, chances).ravel()
        is_kept = masses > cutoff
        # The law's own tails begin below the cut-off, and fall within the width of its body.
        dropped += cutoff * (2 + len(counts)) + masses[~is_kept].sum()
        states = states[is_kept]
        masses = masses[is_kept]
    return Start(states, masses, dropped)
