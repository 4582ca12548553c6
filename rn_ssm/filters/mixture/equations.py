"""The generated kernels that depend on a network. Each works on one component in each lane.

A reaction that changes one of a component's exact counts is a *jump* there. The others *flow*.
`lanes` is as `components.load_lanes` fills it.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.formulas import LaneFormulas
from rn_ssm.codegen.jit import Kernel
from rn_ssm.filters.mixture.averages import Average, Gaussian, average
from rn_ssm.filters.mixture.system import AT_ONE_TIME, LANES, SLOPES
from rn_ssm.filters.moments.belief import packed_index, unknowns
from rn_ssm.model.expressions import TIME, symbol
from rn_ssm.model.functions import Group
from rn_ssm.model.network import Network

# In sds. A rate that is near 0 beside its slope would otherwise throw a sliver of mass far away.
_MAX_TILT = 2.0
_TINY = 1e-300


class Layout(NamedTuple):
    """What the kernels are generated for.

    Attributes:
        network: The network.
        discrete: The indices of the species that may have exact counts.
        still: How many more variables follow the network's own, and never change.
    """

    network: Network
    discrete: tuple[int, ...]
    still: int = 0

    @property
    def size(self) -> int:
        return len(self.network.variables) + self.still

    @property
    def width(self) -> int:
        """The length of a component's row."""
        return 1 + unknowns(self.size)

    @property
    def jumps(self) -> list[int]:
        """The reactions that change a discrete species."""
        changes = self.network.stoichiometry[list(self.discrete)]
        return changes.any(axis=0).nonzero()[0].tolist()

    def changes(self, reaction: int) -> dict[int, int]:
        column = self.network.stoichiometry[:, reaction].tolist()
        return {a: change for a, change in enumerate(column) if change}

    def entry(self, a: int, b: int) -> int:
        """Where Q_ab stands in a row."""
        return 1 + packed_index(min(a, b), max(a, b), self.size)

    def pairs(self) -> Iterable[tuple[int, int]]:
        return itertools.combinations_with_replacement(range(self.size), 2)


class _Scope:
    """The components in a kernel's lanes, and the propensities under them."""

    def __init__(self, layout: Layout, lanes: Array, theta: Array, time: Value) -> None:
        self.layout = layout
        self.code = lanes.code
        network = layout.network
        self.counts = {a: lanes[layout.width + d] for d, a in enumerate(layout.discrete)}
        self.formulas = LaneFormulas.of_parameters(self.code, network, theta).given([(TIME, time)])
        self.reals = dict(enumerate(network.reals, start=len(network.species)))
        size = layout.size
        self.belief = Gaussian(
            mean=[lanes[1 + a] for a in range(size)],
            Q=[[lanes[layout.entry(a, b)] for b in range(size)] for a in range(size)],
            places={symbol(name): a for a, name in enumerate(network.reported)},
            counts=len(network.species),
        )

    def total(self, terms: Iterable[Value]) -> Value:
        first, *rest = list(terms) or [self.code.real(0)]
        return sum(rest, first)

    def rate(self, j: int) -> Average:
        """Reaction j's, which is 0 where an exact count is too low for it."""
        network = self.layout.network
        reaction = network.reactions[j]
        found = average(self.formulas, reaction.propensity, self.belief)
        for name, least in reaction.needs.items():
            count = self.counts.get(network.species.index(name))
            if count is not None:
                is_short = (count >= 0) & (count < least)
                found = found._replace(value=is_short.choose(0, found.value))
        return found

    def flows(self, j: int) -> Value | None:
        """Whether reaction j changes no exact count. None if that is so in every component."""
        flags = [self.counts[a] < 0 for a in self.layout.changes(j) if a in self.counts]
        return functools.reduce(Value.__and__, flags) if flags else None

    def jacobian(self, rates: list[Average]) -> dict[tuple[int, int], Value]:
        """The entries of M = A E[∂h/∂x] that are not always 0."""
        terms: dict[tuple[int, int], list[Value]] = {}
        for j, rate in enumerate(rates):
            for a, change in self.layout.changes(j).items():
                for b, slope in rate.slopes.items():
                    terms.setdefault((a, b), []).append(slope * change)
        for a, real in self.reals.items():
            terms[a, a] = [self.formulas(real.rate) * -1]
        return {place: self.total(each) for place, each in terms.items()}

    def drift(self, rates: list[Average], a: int) -> Value:
        if a in self.reals:
            real = self.reals[a]
            return self.formulas(real.rate) * (self.formulas(real.mean) - self.belief.mean[a])
        changes = (self.layout.changes(j).get(a) for j in range(len(rates)))
        pairs = zip(rates, changes, strict=True)
        return self.total(rate.value * change for rate, change in pairs if change)

    def diffusion(self, rates: list[Average]) -> dict[tuple[int, int], Value]:
        """The upper triangle of A diag(E[h]) Aᵀ, with what noises and hidden reals add."""
        terms: dict[tuple[int, int], list[Value]] = {}
        for j, rate in enumerate(rates):
            changes = self.layout.changes(j).items()
            for (a, first), (b, second) in itertools.combinations_with_replacement(changes, 2):
                terms.setdefault((a, b), []).append(rate.value.at_least(0) * (first * second))
        for a, real in self.reals.items():
            terms[a, a] = [self.formulas(real.sd) * self.formulas(real.sd)]
        for j, k, covariance in self._noise_covariances():
            pairs = itertools.product(
                self.layout.changes(j).items(), self.layout.changes(k).items()
            )
            for (a, first), (b, second) in pairs:
                if a <= b:
                    terms.setdefault((a, b), []).append(covariance * (first * second))
        return {place: self.total(each) for place, each in terms.items()}

    def _noise_covariances(self) -> Iterator[tuple[int, int, Value]]:
        """σ² E[h_j h_k], for each ordered pair of reactions that share a gamma noise."""
        reactions = self.layout.network.reactions
        for noise in self.layout.network.noises:
            sigma = self.formulas(noise.sigma)
            sharing = [j for j, each in enumerate(reactions) if each.noise == noise.name]
            for j, k in itertools.combinations_with_replacement(sharing, 2):
                both = Group(reactions[j].propensity) * Group(reactions[k].propensity)
                covariance = average(self.formulas, both, self.belief).value * (sigma * sigma)
                yield j, k, covariance
                if j != k:
                    yield k, j, covariance


def _only_where(flag: Value, rate: Average) -> Average:
    slopes = {a: flag.choose(slope, 0) for a, slope in rate.slopes.items()}
    return Average(flag.choose(rate.value, 0), slopes)


@functools.lru_cache(maxsize=64)
def slopes_kernel(layout: Layout) -> Kernel:
    """The GPF's equations under the reactions that flow, written to the same places in `out`.

    μ' = A E[h],  Q' = M Q + (M Q)ᵀ + A diag(E[h]) Aᵀ.
    """
    code = Code(SLOPES, LANES)
    time, lanes, theta, out = code.arguments
    scope = _Scope(layout, lanes, theta, time[0])
    rates = []
    for j in range(len(layout.network.reactions)):
        flows = scope.flows(j)
        rates.append(scope.rate(j) if flows is None else _only_where(flows, scope.rate(j)))

    M = scope.jacobian(rates)
    Q = scope.belief.Q
    diffusion = scope.diffusion(rates)
    for a in range(layout.size):
        out[1 + a] = scope.drift(rates, a)
    for a, b in layout.pairs():
        terms = [value * Q[c][b] for (row, c), value in M.items() if row == a]
        terms += [value * Q[c][a] for (row, c), value in M.items() if row == b]
        if (a, b) in diffusion:
            terms.append(diffusion[a, b])
        out[layout.entry(a, b)] = scope.total(terms)
    return code.finish()


@functools.lru_cache(maxsize=64)
def timescales_kernel(layout: Layout) -> Kernel:
    """How fast things change under all the reactions, for choosing the step.

    For each of the network's variables a, `out` has three rows: Σ_b |M_ab M_ba|, which is a squared
    rate of relaxation in any units; the drift; and the diffusion. Then comes each E[h].
    """
    code = Code(AT_ONE_TIME, LANES)
    time, lanes, theta, _, out = code.arguments
    scope = _Scope(layout, lanes, theta, code.broadcast(time))
    rates = [scope.rate(j) for j in range(len(layout.network.reactions))]
    M = scope.jacobian(rates)
    diffusion = scope.diffusion(rates)
    moving = len(layout.network.variables)
    for a in range(moving):
        loops = (M[a, b] * M[b, a] for b in range(moving) if (a, b) in M and (b, a) in M)
        out[3 * a] = scope.total(code.call("fabs", each) for each in loops)
        out[3 * a + 1] = scope.drift(rates, a)
        out[3 * a + 2] = diffusion.get((a, a), 0)
    for j, rate in enumerate(rates):
        out[3 * moving + j] = rate.value
    return code.finish()


@functools.lru_cache(maxsize=64)
def fluxes_kernel(layout: Layout) -> Kernel:
    """The sums that jumps move in unit time. Here `lanes` holds sums too.

    `out` has a block of rows for what leaves, then one for what arrives by each of `layout.jumps`.
    Its last row is the load: an Euler step of up to 1 / load leaves a valid Gaussian behind.

    What leaves by a reaction has the weight w E[h] and the mean μ + t, with the tilt
    t = Cov(x, h) / E[h]. Its covariance is Q − t tᵀ / (1 + |t|²), with |t| in sds. For a linear h
    that is right to second order in t, and it is never indefinite.
    """
    code = Code(AT_ONE_TIME, LANES)
    time, lanes, theta, origin, out = code.arguments
    scope = _Scope(layout, lanes, theta, code.broadcast(time))
    weight = lanes[0]
    offsets = _centre(scope, weight, origin)
    Q = scope.belief.Q

    leaving: list[list[Value]] = [[] for _ in range(layout.width)]
    loads = []
    for block, j in enumerate(layout.jumps, start=1):
        flows = scope.flows(j)
        assert flows is not None
        rate = _only_where(~flows, scope.rate(j))
        h = rate.value.at_least(0)
        tilt, length = _tilt(scope, h, rate.slopes)
        loads.append(h * (1 + length + length * length))
        narrowing = 1 / (1 + length * length)

        flux = weight * h
        before = [offset + shift for offset, shift in zip(offsets, tilt, strict=True)]
        after = list(before)
        for a, change in layout.changes(j).items():
            after[a] = before[a] + change
        arriving = out.shifted(block * layout.width)
        arriving[0] = flux
        leaving[0].append(flux)
        for a in range(layout.size):
            arriving[1 + a] = flux * after[a]
            leaving[1 + a].append(flux * before[a])
        for a, b in layout.pairs():
            spread = Q[a][b] - tilt[a] * tilt[b] * narrowing
            arriving[layout.entry(a, b)] = flux * (spread + after[a] * after[b])
            leaving[layout.entry(a, b)].append(flux * (spread + before[a] * before[b]))

    for i, terms in enumerate(leaving):
        out[i] = scope.total(terms)
    out[(1 + len(layout.jumps)) * layout.width] = scope.total(loads)
    return code.finish()


def _centre(scope: _Scope, weight: Value, origin: Array) -> list[Value]:
    """Turn the scope's sums into moments, and return μ − origin."""
    mean, Q, _, _ = scope.belief
    scale = 1 / weight.at_least(_TINY)
    offsets = [total * scale for total in mean]
    for a, b in scope.layout.pairs():
        value = Q[a][b] * scale - offsets[a] * offsets[b]
        for c in sorted({a, b} & scope.counts.keys()):
            value = (scope.counts[c] < 0).choose(value, 0)
        Q[a][b] = Q[b][a] = value
    for a, offset in enumerate(offsets):
        mean[a] = offset + scope.code.broadcast(origin[a])
        if a in scope.counts:
            mean[a] = (scope.counts[a] < 0).choose(mean[a], scope.counts[a])
    return offsets


def _tilt(scope: _Scope, h: Value, slopes: dict[int, Value]) -> tuple[list[Value], Value]:
    """Cov(x, h) / E[h], cut to _MAX_TILT sds, and its length in sds."""
    covariances = [scope.total(row[b] * g for b, g in slopes.items()) for row in scope.belief.Q]
    variance = scope.total(covariances[b] * g for b, g in slopes.items())
    sd = scope.code.call("sqrt", variance.at_least(0))
    scale = (h > 0).choose(1 / h.at_least(sd * (1 / _MAX_TILT)).at_least(_TINY), 0)
    return [each * scale for each in covariances], sd * scale
