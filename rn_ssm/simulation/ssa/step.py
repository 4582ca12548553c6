"""Gillespie's direct method as vector code, with one path in each lane.

Rates that depend on time are thinned: candidates come at a bound H ≥ h(t), and fire with
probability h(t)/H. Steered paths multiply each H by a tilt, and keep the likelihood ratio.
"""

import functools
import itertools
import math
import operator
from collections.abc import Sequence

import sympy as sp

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.elementary import logarithm
from rn_ssm.codegen.formulas import Formulas, LaneFormulas
from rn_ssm.codegen.intervals import Intervals
from rn_ssm.codegen.jit import Kernel
from rn_ssm.codegen.random import STREAM_WORDS, uniform
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.laws import LARGEST_COUNT
from rn_ssm.model.network import Network, Reaction

MAX_LANES = 32
# Leaving the loop costs more than a finished lane's idle steps, so lanes are checked this seldom.
_STEPS_BETWEEN_CHECKS = 4
# A steered propensity must stay positive wherever the true one is, or the estimate is biased.
LEAST_TILT = 0.1

_SSA = Signature(
    rows=Kind.REAL_ROWS, streams=Kind.WORD_ROWS, theta=Kind.REALS, busy=Kind.WORD, most=Kind.WORD
)
call_ssa = caller(_SSA)


def guide_size(network: Network) -> int:
    """A guide has, for each column of data: a, b, a row of F, and a W for each reaction."""
    return len(network.columns) * (2 + len(network.variables) + len(network.reactions))


@functools.lru_cache(maxsize=128)
def ssa_kernel(network: Network, width: int, steered: bool = False) -> Kernel:
    """kernel(rows, streams, theta, busy, most) steps all lanes until a busy one has finished.

    `rows` has a row per variable, one for the log weight if steered, one for the time that each
    lane has left, and then the start, the end and the guide of its leg. A lane has finished when
    its time is negative, or NaN after an invalid step; it then keeps its counts. Bit i of `busy`
    marks lane i. After `most` steps the kernel returns regardless. The result is
    (steps << MAX_LANES) | (the busy lanes that have finished).
    """
    code = Code(_SSA, width)
    rows, streams, theta, busy, most = code.arguments
    parameters = LaneFormulas.of_parameters(code, network, theta)
    size = len(network.variables)
    cells = [code.variable(rows[i]) for i in range(size + steered + 1)]
    counts, time_left, leg = cells[:size], cells[-1], rows.shifted(len(cells))
    stream = [code.variable(streams[i]) for i in range(STREAM_WORDS)]
    steps = code.variable(code.word(0))

    with code.loop() as go_on_if:
        x, before = [count[0] for count in counts], time_left[0]
        state = parameters.given(zip(map(symbol, network.variables), x, strict=True))
        bounds = _bounds(state, network, leg)
        tilts = _tilts(network, leg.shifted(2), x, before.at_least(0)) if steered else None
        rates = [H * tilt for H, tilt in zip(bounds, tilts, strict=True)] if tilts else bounds
        # Starting from +0 keeps the total from being −0, whose waiting time would be −∞.
        cumulative = list(itertools.accumulate(rates, initial=code.real(0)))
        total = cumulative[-1]
        valid = total < math.inf
        left = before + logarithm(uniform(stream)) / total

        # Each outcome is a threshold for the pick, and a reaction, or None for a thinned one.
        outcomes: list[tuple[Value, int | None]] = []
        now = state.given([(TIME, leg[1] - left.at_least(0))]) if network.varies_in_time else state
        for j, reaction in enumerate(network.reactions):
            if not network.is_plain(reaction):
                valid &= bounds[j] >= 0
            if TIME in reaction.propensity.free_symbols:
                h = _propensity(now, network, reaction)
                valid &= h >= 0
                accepted = cumulative[j] + (h * tilts[j] if tilts else h)
                outcomes += [(accepted, j), (cumulative[j + 1], None)]
            else:
                outcomes.append((cumulative[j + 1], j))

        # A lane that has finished stays so, whatever its rates are beyond its leg.
        left = (before < 0).choose(before, valid.choose(left, math.nan))
        pick = uniform(stream) * total
        # One lane waits for each step's result, so there the waiting time is kept off that path.
        pick = pick if width == 1 else (left >= 0).choose(pick, math.inf)
        flags = [pick < threshold for threshold, _ in outcomes]
        after = [
            count + _chosen(code, flags, [0 if j is None else changes[j] for _, j in outcomes], 0)
            for count, changes in zip(x, network.stoichiometry.tolist(), strict=True)
        ]
        if width == 1:
            pick = (left >= 0).choose(pick, math.inf)
            after = [(left >= 0).choose(*pair) for pair in zip(after, x, strict=True)]
        if tilts:
            # log w += (Σ H·tilt − Σ H) dt − log(the tilt of the candidate)
            excess = (total - sum(bounds[1:], bounds[0])) * (before.at_least(0) - left.at_least(0))
            tilt = _chosen(code, [pick < bound for bound in cumulative[1:]], tilts, 1)
            cells[size][0] += excess - logarithm(tilt)
        if network.triggers:
            after, settled = _triggered(parameters, network, x, after)
            left = settled.choose(left, math.nan)
        for count, value in zip(counts, after, strict=True):
            count[0] = value
        time_left[0] = left

        steps[0] = taken = steps[0] + 1
        finished = code.bits(~(left >= 0)) & busy
        unchecked = (taken & (_STEPS_BETWEEN_CHECKS - 1 if width > 1 else 0)) > 0
        go_on_if((finished.equals(0) | unchecked) & (taken < most))

    for array, values in ((rows, cells), (streams, stream)):
        for i, cell in enumerate(values):
            array[i] = cell[0]
    return code.finish((taken << MAX_LANES) | finished)


def _propensity(formulas: Formulas, network: Network, reaction: Reaction) -> Value:
    # The constant factors go together, so that LLVM lifts them out of the loop.
    factors = sp.Mul.make_args(reaction.propensity)
    constant, varying = sp.sift(factors, network.is_constant, binary=True)
    if isinstance(formulas, LaneFormulas) and _could_cancel(reaction.propensity):
        formulas = formulas.with_exact_powers()
    h = formulas(sp.Mul(*constant)) * formulas(sp.Mul(*varying, evaluate=False))
    return h if network.is_plain(reaction) else _guarded(formulas, reaction, h)


def _could_cancel(h: sp.Expr) -> bool:
    """Whether the last bit of a power could decide a sign or a branch, as in 100 − X^n."""
    if not any(not power.exp.is_Integer for power in h.atoms(sp.Pow)):
        return False
    sums = (term for each in h.atoms(sp.Add) if each.has(sp.Pow) for term in each.args)
    return h.has(sp.Piecewise) or any(term.could_extract_minus_sign() for term in sums)


def _guarded(formulas: Formulas, reaction: Reaction, h: Value) -> Value:
    for name, least in reaction.needs.items():
        h = (formulas(symbol(name)) >= least).choose(h, 0)
    return h


def _bounds(state: Formulas, network: Network, leg: Array) -> list[Value]:
    """Each propensity, or its upper bound over the leg if it depends on time."""
    over_leg = Intervals(state, leg[0], leg[1])
    return [
        _guarded(state, reaction, over_leg(reaction.propensity).high)
        if TIME in reaction.propensity.free_symbols
        else _propensity(state, network, reaction)
        for reaction in network.reactions
    ]


def _tilts(network: Network, guide: Array, x: list[Value], left: Value) -> list[Value]:
    """tilt_j = 1 + Σ_c W_cj r_c, where r_c = a_c + b_c·left − F_c x is the expected miss."""
    code, stride = left.code, guide_size(network) // len(network.columns)
    tilts = [code.real(1)] * len(network.reactions)
    for entries in (guide.shifted(c * stride) for c in range(len(network.columns))):
        miss = entries[0] + entries[1] * left
        for i, count in enumerate(x):
            miss -= entries[2 + i] * count
        tilts = [tilt + entries[2 + len(x) + j] * miss for j, tilt in enumerate(tilts)]
    return [(tilt > LEAST_TILT).choose(tilt, LEAST_TILT) for tilt in tilts]


def _chosen(code: Code, flags: list[Value], values: Sequence[int | Value], default: int) -> Value:
    """values[j] for the first j whose flag is set, or the default if none is, without a branch."""
    result = code.real(default)
    later: int | Value = default
    for flag, value in zip(reversed(flags), reversed(values), strict=True):
        if value != later:
            result, later = flag.choose(value, result), value
    return result


def _triggered(
    parameters: Formulas, network: Network, before: list[Value], x: list[Value]
) -> tuple[list[Value], Value]:
    """The counts after any 'when' events, and whether those settled on valid counts."""
    names, events = list(map(symbol, network.variables)), network.triggers

    def scope(counts: list[Value]) -> Formulas:
        return parameters.given(zip(names, counts, strict=True))

    was = [scope(before)(event.trigger.tree) for event in events]
    for _ in events:
        state, x = scope(x), list(x)
        for i, event in enumerate(events):
            holds = state(event.trigger.tree)
            for name, value in event.changes:
                slot = network.variables.index(name)
                x[slot] = (holds & ~was[i]).choose(
                    state.code.call("rint", state(value.tree)), x[slot]
                )
            was[i] = holds
    checks = [held | ~scope(x)(each.trigger.tree) for held, each in zip(was, events, strict=True)]
    checks += [(count >= 0) & (count <= LARGEST_COUNT) for count in x]
    return x, functools.reduce(operator.and_, checks)
