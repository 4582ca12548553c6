"""A row of data applied to the weights of particles, in compiled code that shares the threads."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.codegen.builder import Code
from rn_ssm.codegen.formulas import Formulas
from rn_ssm.codegen.jit import Kernel, compiled, summing
from rn_ssm.codegen.signature import Kind, Signature, caller
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import Domain
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.laws import JOINT_NORMAL
from rn_ssm.model.network import Network
from rn_ssm.numerics.threads import in_slices
from rn_ssm.process.densities import (
    FAMILY_CODES,
    MOST_ARGUMENTS,
    call_kernel,
    kernel_address,
    log_constant,
)
from rn_ssm.process.observations import log_likelihoods, no_survivor
from rn_ssm.simulation.varied import VariedModel, own_parameters

# Particles are weighed this many at a time, and a thread takes at least so many chunks.
_CHUNK = 256
_CHUNKS_PER_THREAD = 12
# Counts repeat, so a table with 2¹⁰ entries keeps the densities that were last worked out.
_MEMO_BITS = 10
_HASH = np.uint64(0x9E37_79B9_7F4A_7C15)
# The least, the greatest and a fractional value stand for all when a domain is checked.
_EXTREMES = 3

_ARGUMENTS = Signature(
    states=Kind.REALS,
    own=Kind.REALS,
    size=Kind.WORD,
    time=Kind.REAL,
    theta=Kind.REALS,
    out=Kind.REALS,
)
_call_arguments = caller(_ARGUMENTS)


class _Laws(NamedTuple):
    """A network's observation laws: their arguments' kernel, and each one's density and domains.

    `codes` is over (law, 2), with the density's code and its address.
    """

    kernel: Kernel
    codes: Ints
    domains: list[list[Domain]]


class _Task(NamedTuple):
    """What all threads share.

    Attributes:
        own: The parameters that differ between particles, over (particle, parameter).
        scores: Over the particles. It starts as their log ratios, and ends as their new weights,
            relative to `tops`.
        tops: For each chunk, the greatest score of a particle that has weight.
    """

    kernel: int
    codes: Ints
    theta: Floats
    own: Floats
    states: Floats
    weights: Floats
    time: float
    row: Floats
    scores: Floats
    tops: Floats


def reweighted(
    bound: BoundModel,
    states: Floats,
    weights: Floats,
    time: float,
    row: Floats,
    log_ratios: Floats | None = None,
) -> tuple[Floats, float]:
    """The weights w_i p(row | x_i) scaled to sum to 1, and the log of their sum before that.

    Args:
        bound: The model. If it is `varied`, a particle that is lost or invalid gets no weight.
        states: Over (particle, variable).
        weights: Over the particles, summing to 1.
        time: The row's time.
        row: A value for each column, with NaN for an empty cell.
        log_ratios: The log of a further factor for each particle.
    """
    size = len(states)
    is_varied = isinstance(bound, VariedModel)
    own_names, own = own_parameters(bound, size)
    laws = _laws_of(bound.network, own_names)
    scores = np.zeros(size) if log_ratios is None else log_ratios.copy()
    if is_varied:
        scores[np.isnan(states[:, 0])] = -np.inf
    if len(laws.codes) < len(row):
        scores += log_likelihoods(bound, states, time, row, strict=not is_varied)
    task = _Task(
        kernel=laws.kernel.address,
        codes=laws.codes,
        theta=bound.theta,
        own=own,
        states=np.ascontiguousarray(states),
        weights=weights,
        time=float(time),
        row=np.array(row),
        scores=scores,
        tops=np.empty(math.ceil(size / _CHUNK)),
    )

    def weigh(first: int, stop: int) -> None:
        arguments = np.zeros((len(laws.codes), MOST_ARGUMENTS, _CHUNK))
        memo = np.empty((1 << _MEMO_BITS, MOST_ARGUMENTS + 2))
        extremes = np.empty((len(laws.codes), MOST_ARGUMENTS, _EXTREMES))
        _weigh_chunks(task, first, stop, arguments, memo, extremes)
        if not (is_varied or _are_valid(laws, row, extremes)):
            log_likelihoods(bound, states, time, row)  # to say what is wrong

    in_slices(weigh, len(task.tops), _CHUNKS_PER_THREAD)
    loglik = _normalise(scores, task.tops)
    if not loglik > -math.inf:
        raise no_survivor(bound, states, time, row)
    return scores, loglik


def _are_valid(laws: _Laws, row: Floats, extremes: Floats) -> bool:
    return all(
        domain.holds(value)
        for cell, domains, found in zip(row, laws.domains, extremes.tolist(), strict=False)
        if not math.isnan(cell)
        for domain, values in zip(domains, found, strict=False)
        for value in values
    )


@functools.lru_cache(maxsize=128)
def _laws_of(network: Network, own_names: tuple[str, ...]) -> _Laws:
    """The kernel writes `out`, over (column, argument, particle of the chunk).

    A joint law has no code, so a network with one gets no laws here, and is scored by numpy.
    """
    laws = [each.law for each in network.observations]
    if any(law.family == JOINT_NORMAL for law in laws):
        laws = []
    code = Code(_ARGUMENTS)
    states, own, size, time, theta, out = code.arguments
    shared = Formulas.of_parameters(code, network, theta).given([(TIME, time)])
    with code.counting(0, size) as particle:
        scope = shared
        for source, names in ((own, own_names), (states, network.variables)):
            entries = source.shifted(particle * len(names))
            scope = scope.given((symbol(name), entries[i]) for i, name in enumerate(names))
        for column, law in enumerate(laws):
            for i, tree in enumerate(law.arguments):
                out[particle + (column * MOST_ARGUMENTS + i) * _CHUNK] = scope(tree)
    codes = [FAMILY_CODES[law.family] for law in laws]
    table = np.array([(each, kernel_address(each)) for each in codes], np.int64).reshape(-1, 2)
    domains = [[domain for *_, domain in law.requirements(with_limits=True)] for law in laws]
    return _Laws(code.finish(), table, domains)


@compiled
def _weigh_chunks(
    task: _Task, first: int, stop: int, arguments: Floats, memo: Floats, extremes: Floats
) -> None:
    """A row of `memo` has a column of data, its law's arguments, and their log-density."""
    memo[:, 0] = -1
    for chunk in range(first, stop):
        begin = chunk * _CHUNK
        scores = task.scores[begin : begin + _CHUNK]
        _call_arguments(
            task.kernel,
            states=task.states[begin:],
            own=task.own[begin:],
            size=len(scores),
            time=task.time,
            theta=task.theta,
            out=arguments,
        )
        for column in range(len(task.codes)):
            code = task.codes[column, 0]
            y = task.row[column]
            if math.isnan(y):
                continue
            if chunk == first:
                for i in range(MOST_ARGUMENTS):
                    extremes[column, i] = arguments[column, i, 0]
            constant = log_constant(code, y)
            for i in range(len(scores)):
                a = arguments[column, 0, i]
                b = arguments[column, 1, i]
                c = arguments[column, 2, i]
                bits = np.float64(a + b).view(np.uint64)
                entry = memo[(bits ^ bits >> np.uint64(32)) * _HASH >> np.uint64(64 - _MEMO_BITS)]
                if (entry[0] != column) | (entry[1] != a) | (entry[2] != b) | (entry[3] != c):
                    entry[0] = column
                    for k in range(MOST_ARGUMENTS):
                        entry[1 + k] = arguments[column, k, i]
                        _include(extremes[column, k], entry[1 + k])
                    entry[-1] = constant + call_kernel(task.codes[column, 1], (code, y, a, b, c))
                scores[i] += entry[-1]
        task.tops[chunk] = _exponentiate(scores, task.weights[begin:])


@compiled
def _include(extremes: Floats, value: float) -> None:
    """The last of the extremes keeps the value furthest from a whole number, or else a NaN."""
    extremes[0] = min(extremes[0], value)
    extremes[1] = max(extremes[1], value)
    if abs(value - np.rint(value)) > abs(extremes[2] - np.rint(extremes[2])) or math.isnan(value):
        extremes[2] = value


@compiled
def _exponentiate(scores: Floats, weights: Floats) -> float:
    """Turn each score s into w exp(s − top), and return top. A score of NaN or +∞ counts as −∞."""
    top = -math.inf
    for i in range(len(scores)):
        if not (weights[i] > 0 and scores[i] < math.inf):
            scores[i] = -math.inf
        top = max(top, scores[i])
    for i in range(len(scores)):
        scores[i] = weights[i] * math.exp(scores[i] - top) if top > -math.inf else 0.0
    return top


@summing
def _normalise(weights: Floats, tops: Floats) -> float:
    """Bring the chunks to one scale on which they sum to 1. Returns the log of their true sum."""
    top = -math.inf
    for each in tops:
        top = max(top, each)
    if top == -math.inf:
        return top
    total = 0.0
    for chunk in range(len(tops)):
        part = weights[chunk * _CHUNK : (chunk + 1) * _CHUNK]
        scale = math.exp(tops[chunk] - top)
        for i in range(len(part)):
            part[i] *= scale
            total += part[i]
    for i in range(len(weights)):
        weights[i] /= total
    return top + math.log(total)
