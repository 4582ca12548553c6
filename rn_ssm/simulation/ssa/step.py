"""Gillespie's direct method (Gillespie 1977) as vector code, with one path in each lane.

Rates that depend on time are thinned (Lewis and Shedler 1979): candidates come at a bound
H ≥ h(t), and fire with probability h(t)/H. Steered paths multiply each H by a hazard ratio, and
keep the likelihood ratio.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sympy as sp

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.elementary import logarithm
from rn_ssm.codegen.formulas import Formulas, LaneFormulas
from rn_ssm.codegen.intervals import Intervals
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.random import STREAM_WORDS, uniform
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.model.cancellation import cancellations
from rn_ssm.model.expressions import TIME, names_in, symbol
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Reaction
from rn_ssm.simulation.rules import after_triggers, all_of, given, guarded, product, total_of

MAX_LANES = 32
# Leaving the loop costs more than a finished lane's idle steps, so lanes are checked this seldom.
_STEPS_BETWEEN_CHECKS = 4
# A steered propensity must stay positive wherever the true one is, or the estimate is biased.
LEAST_HAZARD_RATIO = 0.1
# Rounding may take a propensity above its bound, by this share of the total rate at most.
BOUND_SLACK = 1e-5

SSA = Signature(
    rows=Kind.REAL_ROWS,
    own=Kind.REAL_ROWS,
    streams=Kind.WORD_ROWS,
    theta=Kind.REALS,
    busy=Kind.WORD,
    most=Kind.WORD,
)
call_ssa = caller(SSA)

IsConstant = Callable[[sp.Basic], bool]


class _Outcome(NamedTuple):
    """The first outcome whose threshold is above the pick fires its reaction, if it has one."""

    threshold: Value
    reaction: int | None


def guide_size(network: Network) -> int:
    """A guide has, for each column of data: a, b, a row of F, and a W for each reaction."""
    return len(network.columns) * (2 + len(network.variables) + len(network.reactions))


@functools.lru_cache(maxsize=128)
def ssa_kernel(
    network: Network, width: int, is_steered: bool = False, own_names: tuple[str, ...] = ()
) -> Kernel:
    """kernel(rows, own, streams, theta, busy, most) steps all lanes until a busy one has finished.

    `rows` has a row per variable, two more if steered, one for the time that each lane has left,
    and then the start, the end and the guide of its segment. `own` has a row for
    each of `own_names`, the parameters that differ between lanes. A lane has finished when its time
    is negative, or NaN after an invalid step; it then keeps its counts. Bit i of `busy` marks lane
    i. After `most` steps the kernel returns regardless. The result is
    (steps << MAX_LANES) | (the busy lanes that have finished).

    The first of the two rows gathers log p/q, where p is the path's density under the model and q
    that under the guide. The second is 1 for a path that is drawn from q, and 0 for one from p.
    """
    code = Code(SSA, width)
    rows, own, streams, theta, busy, most = code.arguments
    parameters = LaneFormulas.of_parameters(code, network, theta)
    parameters = parameters.given((symbol(name), own[i]) for i, name in enumerate(own_names))
    size = len(network.variables)
    cells = [code.variable(rows[i]) for i in range(size + 2 * is_steered + 1)]
    time_left = cells[-1]
    segment = rows.shifted(len(cells))
    stream = [code.variable(streams[i]) for i in range(STREAM_WORDS)]
    steps = code.variable(code.word(0))
    steps_unchecked = _STEPS_BETWEEN_CHECKS - 1 if width > 1 else 0

    with code.loop() as go_on_if:
        x = [cell[0] for cell in cells[:size]]
        before = time_left[0]
        named = dict(zip(network.variables, x, strict=True))
        state = given(parameters, named)
        bounds = [
            propensity_bound(state, j, network.is_constant, segment) for j in network.reactions
        ]
        rates = bounds
        if is_steered:
            ratios = _hazard_ratios(network, segment.shifted(2), x, before.at_least(0))
            applied = [(cells[size + 1][0] > 0).choose(ratio, 1) for ratio in ratios]
            rates = [H * ratio for H, ratio in zip(bounds, applied, strict=True)]
        # Starting from +0 keeps the total from being −0, whose waiting time would be −∞.
        cumulative = list(itertools.accumulate(rates, initial=code.real(0)))
        total = cumulative[-1]
        left = before + logarithm(uniform(stream)) / total

        checks = [total < math.inf]
        outcomes = []
        now = state.given([(TIME, segment[1] - left.at_least(0))])
        for j, reaction in enumerate(network.reactions):
            is_judged = names_in(reaction.propensity).isdisjoint(own_names)
            if not (is_judged and network.is_plain(reaction)):
                checks.append(bounds[j] >= 0)
            if TIME in reaction.propensity.free_symbols:
                h = propensity(now, reaction, network.is_constant)
                checks += [h >= 0, (h <= bounds[j] + BOUND_SLACK * total) | (left < 0)]
                accepted = h * applied[j] if is_steered else h
                outcomes += [
                    _Outcome(cumulative[j] + accepted, j),
                    _Outcome(cumulative[j + 1], None),
                ]
            else:
                outcomes.append(_Outcome(cumulative[j + 1], j))

        # A lane that has finished stays so, whatever its rates are beyond its segment.
        left = (before < 0).choose(before, all_of(checks).choose(left, math.nan))
        pick = uniform(stream) * total
        after = _fired(network, x, outcomes, pick, left >= 0)
        for i, j, law in network.bursts:
            flags = [(pick < each.threshold) & (left >= 0) for each in outcomes]
            firings = _chosen(code, flags, [int(each.reaction == j) for each in outcomes], 0)
            after[i] += total_of(parameters, law, firings, uniform(stream))
        if is_steered:
            # log w += (Σ H·ratio − Σ H) dt − log(the ratio of the candidate)
            waited = before.at_least(0) - left.at_least(0)
            pick = (left >= 0).choose(pick, math.inf)
            ratio = _chosen(code, [pick < each for each in cumulative[1:]], ratios, 1)
            excess = sum(H * (each - 1) for H, each in zip(bounds, ratios, strict=True))
            cells[size][0] += excess * waited - logarithm(ratio)
        if network.triggers:
            fired = dict(zip(network.variables, after, strict=True))
            fired, is_settled = after_triggers(
                parameters, network, named, fired, lambda: uniform(stream)
            )
            after = list(fired.values())
            left = is_settled.choose(left, math.nan)
        for cell, value in zip(cells[:size], after, strict=True):
            cell[0] = value
        time_left[0] = left

        taken = steps[0] + 1
        steps[0] = taken
        finished = code.bits(~(left >= 0)) & busy
        go_on_if((finished.equals(0) | ((taken & steps_unchecked) > 0)) & (taken < most))

    for i, cell in enumerate(cells):
        rows[i] = cell[0]
    for i, cell in enumerate(stream):
        streams[i] = cell[0]
    return code.finish((taken << MAX_LANES) | finished)


def _fired(
    network: Network, x: list[Value], outcomes: list[_Outcome], pick: Value, is_in_time: Value
) -> list[Value]:
    """The variables after the outcome that is picked, in the lanes whose time has not run out."""
    code = pick.code
    if code.width > 1:
        pick = is_in_time.choose(pick, math.inf)
    flags = [pick < outcome.threshold for outcome in outcomes]
    after = []
    for count, changes in zip(x, network.stoichiometry.tolist(), strict=True):
        jumps = [0 if j is None else changes[j] for _, j in outcomes]
        after.append(count + _chosen(code, flags, jumps, 0))
    if code.width > 1:
        return after
    # One lane waits for each step's result, so there the waiting time is kept off that path.
    return [is_in_time.choose(new, old) for new, old in zip(after, x, strict=True)]


def propensity(formulas: Formulas, reaction: Reaction, is_constant: IsConstant) -> Value:
    h = product(formulas, sp.Mul.make_args(reaction.propensity), is_constant)
    if reaction.mass_action and is_constant(reaction.rate.tree):
        return guarded(formulas, {}, cancellations(reaction.rate.tree), h)
    return guarded(formulas, reaction.needs, cancellations(reaction.propensity), h)


def propensity_bound(
    state: Formulas, reaction: Reaction, is_constant: IsConstant, segment: Array
) -> Value:
    """The propensity, or its upper bound over the segment if it depends on time."""
    if "time" not in names_in(reaction.propensity):
        return propensity(state, reaction, is_constant)
    tests = [x for x in cancellations(reaction.propensity) if "time" not in names_in(x)]
    highest = Intervals(state, segment[0], segment[1])(reaction.propensity).high
    return guarded(state, reaction.needs, tests, highest)


def _hazard_ratios(network: Network, guide: Array, x: list[Value], left: Value) -> list[Value]:
    """ratio_j = 1 + Σ_c W_cj r_c, where r_c = a_c + b_c·left − F_c x is the expected residual."""
    stride = guide_size(network) // len(network.columns)
    ratios = [left.code.real(1)] * len(network.reactions)
    for column in range(len(network.columns)):
        entries = guide.shifted(column * stride)
        residual = entries[0] + entries[1] * left
        for i, count in enumerate(x):
            residual -= entries[2 + i] * count
        ratios = [ratio + entries[2 + len(x) + j] * residual for j, ratio in enumerate(ratios)]
    return [(ratio > LEAST_HAZARD_RATIO).choose(ratio, LEAST_HAZARD_RATIO) for ratio in ratios]


def _chosen(code: Code, flags: list[Value], values: Sequence[int | Value], default: int) -> Value:
    """values[j] for the first j whose flag is set, or the default if none is, without a branch."""
    result = code.real(default)
    later: int | Value = default
    for flag, value in zip(reversed(flags), reversed(values), strict=True):
        if value != later:
            result = flag.choose(value, result)
            later = value
    return result
