"""The generated kernels that depend on a network. Each works on one component in each lane.

A reaction that changes one of a component's exact counts is a *jump* there. The others *flow*.
`lanes` is as `components.load_lanes` fills it.
"""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.formulas import LaneFormulas
from rn_ssm.codegen.jit import Kernel
from rn_ssm.filters.mixture.system import AT_ONE_TIME, LANES, SLOPES
from rn_ssm.filters.mixture.tuning import TUNING
from rn_ssm.filters.moments.belief import unknowns
from rn_ssm.filters.moments.equations import write_slopes
from rn_ssm.filters.moments.expectations import averaged_above_zero
from rn_ssm.filters.moments.rates import Expectations, Rate
from rn_ssm.filters.moments.terms import Sums, Terms
from rn_ssm.model.expressions import TIME
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Reaction

_TINY = 1e-300


class Layout(NamedTuple):
    """What the kernels are generated for.

    Attributes:
        network: The network.
        discrete: The indices of the species that may have exact counts.
        frozen: How many more variables follow the network's own, and never change.
    """

    network: Network
    discrete: tuple[int, ...]
    frozen: int = 0

    @property
    def size(self) -> int:
        return len(self.network.variables) + self.frozen

    @property
    def width(self) -> int:
        """The length of a component's row."""
        return 1 + unknowns(self.size)

    @property
    def jumps(self) -> list[int]:
        """The reactions that change a discrete species."""
        changes = self.network.stoichiometry[list(self.discrete)]
        return changes.any(axis=0).nonzero()[0].tolist()

    def pairs(self) -> Iterable[tuple[int, int]]:
        """The (a, b) of each Q_ab in a row, in order."""
        return itertools.combinations_with_replacement(range(self.size), 2)

    def exact_counts(self, lanes: Array) -> dict[int, Value]:
        """Each discrete species' count, by its index. It is negative where it is not exact."""
        return {a: lanes[self.width + d] for d, a in enumerate(self.discrete)}


class _Components(Expectations):
    """The expectations under the components in a kernel's lanes."""

    def __init__(
        self,
        layout: Layout,
        lanes: Array,
        moments: Array | Sequence[Value],
        theta: Array,
        time: Value,
    ) -> None:
        formulas = LaneFormulas.of_parameters(lanes.code, layout.network, theta).given(
            [(TIME, time)]
        )
        super().__init__(formulas, layout.network, averaged_above_zero, moments, layout.size)
        counts = layout.exact_counts(lanes).items()
        self._counts = {layout.network.species[a]: count for a, count in counts}

    def rate(self, reaction: Reaction) -> Rate:
        """It is 0 where an exact count is too low for the reaction."""
        rate = super().rate(reaction)
        for name, least in reaction.needs.items():
            if name in self._counts:
                is_short = (self._counts[name] >= 0) & (self._counts[name] < least)
                rate = rate._replace(value=is_short.choose(0, rate.value))
        return rate

    def part_of_rate(self, reaction: Reaction, is_jump: bool) -> Rate:
        """Its rate in the components where it is a jump, or where it flows, and 0 in the others."""
        rate = self.rate(reaction)
        exact = [self._counts[name] >= 0 for name in reaction.change if name in self._counts]
        if not exact:
            return rate
        jumps = functools.reduce(operator.or_, exact)
        is_wanted = jumps if is_jump else ~jumps
        gradient = {a: is_wanted.choose(slope, 0) for a, slope in rate.gradient.items()}
        return Rate(rate.plain, is_wanted.choose(rate.value, 0), gradient)


@functools.lru_cache(maxsize=64)
def slopes_kernel(layout: Layout) -> Kernel:
    """The moment equations under the reactions that flow, written to the same places in `out`."""
    code = Code(SLOPES, LANES)
    time, lanes, theta, out = code.arguments
    moments = lanes.shifted(1)
    belief = _Components(layout, lanes, moments, theta, time[0])
    rates = [belief.part_of_rate(each, is_jump=False) for each in layout.network.reactions]
    write_slopes(Terms.in_unit_time(belief, rates), moments, out.shifted(1), layout.size)
    return code.finish()


@functools.lru_cache(maxsize=64)
def timescales_kernel(layout: Layout) -> Kernel:
    """How fast things change under all the reactions, for choosing the step.

    For each of the network's variables a, `out` has three rows: Σ_b |M_ab M_ba|, which is a squared
    rate of relaxation in any units; the drift; and the diffusion. Then comes each E[h].
    """
    code = Code(AT_ONE_TIME, LANES)
    time, lanes, theta, _, out = code.arguments
    belief = _Components(layout, lanes, lanes.shifted(1), theta, code.broadcast(time))
    rates = list(map(belief.rate, layout.network.reactions))
    terms = Terms.in_unit_time(belief, rates)
    loops = Sums()
    for (a, b), entry in terms.M.items():
        if (b, a) in terms.M:
            loops.add(a, code.call("fabs", entry * terms.M[b, a]))
    moving = len(layout.network.variables)
    for a in range(moving):
        out[3 * a] = loops.get(a, 0)
        out[3 * a + 1] = terms.drift.get(a, 0)
        out[3 * a + 2] = terms.diffusion.get((a, a), 0)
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
    offsets, moments = _centred(layout, lanes, origin)
    belief = _Components(layout, lanes, moments, theta, code.broadcast(time))
    leaving = Sums()
    load = code.real(0)
    for block, j in enumerate(layout.jumps, start=1):
        rate = belief.part_of_rate(layout.network.reactions[j], is_jump=True)
        h = rate.value.at_least(0)
        tilt, length = _tilt(belief, h, rate.gradient)
        load += h * (1 + length + length * length)
        narrowing = 1 / (1 + length * length)
        spreads = [
            belief.covariance(a, b) - tilt[a] * tilt[b] * narrowing for a, b in layout.pairs()
        ]
        before = list(map(operator.add, offsets, tilt))
        changes = [*layout.network.stoichiometry[:, j].tolist(), *[0] * layout.frozen]
        after = [x + change if change else x for x, change in zip(before, changes, strict=True)]
        for i, term in enumerate(_sums(layout, lanes[0] * h, before, spreads)):
            leaving.add(i, term)
        for i, term in enumerate(_sums(layout, lanes[0] * h, after, spreads)):
            out[block * layout.width + i] = term
    for i, total in leaving.items():
        out[i] = total
    out[(1 + len(layout.jumps)) * layout.width] = load
    return code.finish()


def _sums(layout: Layout, weight: Value, d: list[Value], triangle: list[Value]) -> list[Value]:
    """The sums w, w d and w (Q + d dᵀ), given Q's upper triangle."""
    squares = (Q + d[a] * d[b] for (a, b), Q in zip(layout.pairs(), triangle, strict=True))
    return [weight, *(weight * each for each in (*d, *squares))]


def _centred(layout: Layout, lanes: Array, origin: Array) -> tuple[list[Value], list[Value]]:
    """The reverse: d = μ − origin and the packed moments, from sums, with exact counts pinned."""
    counts = layout.exact_counts(lanes)
    scale = 1 / lanes[0].at_least(_TINY)
    d = [lanes[1 + a] * scale for a in range(layout.size)]
    moments = [offset + lanes.code.broadcast(origin[a]) for a, offset in enumerate(d)]
    for a, count in counts.items():
        moments[a] = (count < 0).choose(moments[a], count)
    for i, (a, b) in enumerate(layout.pairs(), start=1 + layout.size):
        covariance = lanes[i] * scale - d[a] * d[b]
        for c in sorted({a, b} & counts.keys()):
            covariance = (counts[c] < 0).choose(covariance, 0)
        moments.append(covariance)
    return d, moments


def _tilt(belief: Expectations, h: Value, gradient: dict[int, Value]) -> tuple[list[Value], Value]:
    """Cov(x, h) / E[h], cut to TUNING.max_tilt sds, and its length in sds."""
    zero = h.code.real(0)
    Qg = [
        sum((belief.covariance(a, b) * g for b, g in gradient.items()), zero)
        for a in range(belief.size)
    ]
    sd = h.code.call("sqrt", sum((Qg[b] * g for b, g in gradient.items()), zero).at_least(0))
    scale = (h > 0).choose(1 / h.at_least(sd * (1 / TUNING.max_tilt)).at_least(_TINY), 0)
    return [each * scale for each in Qg], sd * scale
