"""What a simulator is, and the words for a path that it has to stop."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, InputError
from rn_ssm.model.bound import BoundModel
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.propensities import propensities


class Simulator(Protocol):
    """Moves states between timed events. One seed gives one answer, for any lanes and threads."""

    def advance(self, starts: Floats, times: Floats, key: int, passing: bool = False) -> Floats:
        """The states at times[1:], over (path, time, variable).

        Args:
            starts: The states at times[0], over (path, variable).
            times: In rising order, with no timed event between the first and the last.
            key: The seed.
            passing: Whether the inner times only look at the paths, and end no step.
        """


def keys_from(rng: Random) -> Iterator[int]:
    """Seeds for simulators, each drawn when it is asked for."""
    while True:
        yield int(rng.integers(2**63))


def invalid_path(
    bound: BoundModel, state: Floats, times: Floats, when: str, causes: list[str]
) -> Exception:
    """The error for a path that could not go on from this state.

    Args:
        bound: The model.
        state: Over the variables.
        times: Those at which to look for an invalid propensity, which is the usual cause.
        when: The time in words.
        causes: What else the simulator itself stops for.
    """
    network = bound.network
    described = bound.describe(state)
    if network.triggers and not state[: len(network.species)].min() >= 0:
        where = network.triggers[0].where
        return InputError(f"{where}: a 'when' event left the invalid counts {described}, {when}.")
    propensities(bound, np.tile(state, (len(times), 1)), times, when)
    if network.triggers:
        causes = [*causes, "its 'when' events set each other off without end"]
    return FilterError(
        f"A simulated path was stopped {when}, at {described}, because {', or '.join(causes)}. "
        "Check the rates."
    )
