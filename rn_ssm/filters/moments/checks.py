"""The reasons to distrust a belief of moments: how they are recorded, and how they are worded."""

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.jit import compiled
from rn_ssm.model.network import Network

# A solver state has the next step size, then a (count, first time, index) for each warning.
STEP = 0
NEGATIVE_MEAN = 1
NEGATIVE_RATE = 4
SURPRISE = 7
SOLVER_STATE_SIZE = 10

SURPRISING_SDS = 6.0
EXPLODED = 1e18
# Anything above this may be the stepper's error in a true 0.
BELOW_ZERO = -1e-6


@compiled
def note(solver_state: Floats, warning: int, time: float, index: int) -> None:
    """Count a warning. `index` is that of the variable, reaction or column that it is about."""
    if solver_state[warning] == 0:
        solver_state[warning + 1] = time
        solver_state[warning + 2] = index
    solver_state[warning] += 1


@compiled
def note_negative_mean(moments: Floats, size: int, solver_state: Floats, time: float) -> None:
    for a in range(size):
        if moments[a] < BELOW_ZERO:
            note(solver_state, NEGATIVE_MEAN, time, a)
            return


@compiled
def negative_rate(scratch: Floats, watched: Ints) -> int:
    """The first watched reaction whose propensity was negative when last evaluated, or −1."""
    for j in range(len(watched)):
        if watched[j] and scratch[j] < BELOW_ZERO:
            return j
    return -1


def warnings_in(solver_state: Floats, network: Network) -> list[str]:
    """A sentence for each kind of warning that has been noted."""
    record = solver_state.tolist()
    sentences = []
    for warning in (NEGATIVE_MEAN, NEGATIVE_RATE, SURPRISE):
        count, time, index = record[warning : warning + 3]
        if not count:
            continue
        when = f"At time {time:g}"
        if count > 1:
            when += f" (first of {count:.0f} such cases)"
        sentences.append(
            f"{when}, {_describe(warning, int(index), network)}. The model or the approximation "
            "is poor there: compare with 'bootstrap'."
        )
    return sentences


def _describe(warning: int, index: int, network: Network) -> str:
    if warning == NEGATIVE_MEAN:
        name = network.variables[index % len(network.variables)]
        return f"the mean of {name} fell below 0 and was clipped"
    if warning == NEGATIVE_RATE:
        reaction = network.reactions[index]
        return f"the propensity of {reaction.label} ({reaction.where}) was negative"
    return f"{network.columns[index]} was over {SURPRISING_SDS:g} sds from its prediction"
