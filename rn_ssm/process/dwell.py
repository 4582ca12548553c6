"""Dwell times: the network without them, and cohorts of molecules that arrived together."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import special

from rn_ssm.arrays import Floats, Ints, Numeric
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import Expression, names_in, symbol
from rn_ssm.model.instants import slack
from rn_ssm.model.network import Network
from rn_ssm.process.draws import arguments_of, moments_of

# While this is j + 1, reaction j fires before any other can.
DUE = "(due)"
_AT_ONCE = 1e300
# Where less than this share of a cohort is left, it all leaves.
_NONE_LEFT = 1e-9
# Cohorts are merged up to this share of the law's sd, times the square of the hazard so far.
_COARSENING = 1 / 64
_NODES, _WEIGHTS = special.roots_sh_legendre(3)

_SURVIVAL: dict[str, Callable[..., Floats]] = {
    "Gamma": lambda t, shape, rate: special.gammaincc(shape, rate * t),
    "Exponential": lambda t, rate: np.exp(-rate * t),
    "LogNormal": lambda t, mean, sd: special.ndtr((mean - np.log(t)) / sd),
    "HalfNormal": lambda t, sd: 2 * special.ndtr(-t / sd),
    "Uniform": lambda t, low, high: (high - t) / (high - low),
    "LogUniform": lambda t, low, high: np.log(high / t) / np.log(high / low),
    "Beta": lambda t, a, b: special.betainc(b, a, (1 - t).clip(0)),
}


def without_dwells(bound: BoundModel, on_demand: bool = False) -> BoundModel:
    """The model in which nothing leaves by a dwell time, but `on_demand`, by DUE.

    Otherwise it tallies what other reactions take from each species that dwells.
    """
    other = copy.copy(bound)
    other.network = _without_dwells(bound.network, bound.network.places, on_demand)
    other.cache = bound.cache.setdefault(f"without dwells {on_demand}", {})
    return other


@functools.lru_cache(maxsize=128)
def _without_dwells(network: Network, places: tuple[str, ...], on_demand: bool) -> Network:
    reactions = list(network.reactions)
    for j in (j for own in network.dwells.values() for j in own):
        due = sp.Piecewise((sp.Float(_AT_ONCE), sp.Eq(symbol(DUE), j + 1)), (0, True))
        rate = Expression(due, DUE) if on_demand else Expression(sp.S.Zero, "0")
        reactions[j] = reactions[j]._replace(rate=rate, mass_action=not on_demand, dwell=None)
    tallied = network.tallied + (() if on_demand else tuple(network.dwells))
    return dataclasses.replace(network, reactions=tuple(reactions), tallied=tallied)


def memory_time(bound: BoundModel) -> float:
    """What dwell times add to the time in which a start is forgotten. It is NaN if unknown.

    In a loop, a sharp delay keeps its phase, and a nonlinear rate may make it swing for ever.
    """
    network = bound.network
    uses = [names_in(each.propensity) & network.position.keys() for each in network.reactions]
    is_linear = all(
        x.mass_action and sum(n for _, n in x.reactants) <= 1 for x in network.reactions
    )
    is_linear &= all(map(network.is_plain, network.reactions))
    total = 0.0
    for species, own in network.dwells.items():
        reached = {name for j in own for name, _ in network.reactions[j].products}
        for _ in network.species:
            pairs = zip(uses, network.touched, strict=True)
            reached.update(*(touched for used, touched in pairs if used & reached))
        for law in filter(None, (network.reactions[j].dwell for j in own)):
            mean, variance = moments_of(law, bound.values)
            if species in reached and not (is_linear and variance > mean**2 / 16):
                return math.nan
            total += 16 * variance / mean
    return total


class Closing(NamedTuple):
    """The cohorts once a new one stands first: their ages, and where each begins among the old."""

    ages: Floats
    firsts: Ints
    kept: int


class Ageing:
    """One species' cohorts. Their `ages` are over (cohort, youngest or oldest), the youngest first.

    A cohort is taken to have arrived evenly between its two ages.

    Attributes:
        reactions: Those that end its dwell times.
        shortest: The least of their mean times.
        fixed: Those times that are fixed.
    """

    def __init__(self, bound: BoundModel, species: str) -> None:
        network = bound.network
        self.variable = network.position[species]
        self.reactions = network.dwells[species]
        laws = list(filter(None, (network.reactions[j].dwell for j in self.reactions)))
        self._laws = [
            (law.family, [np.reshape(x, (-1, 1, 1)) for x in arguments_of(law, bound.values)])
            for law in laws
        ]
        means, variances = zip(*(moments_of(law, bound.values) for law in laws), strict=True)
        self.shortest = min(map(np.nanmin, means))
        self.fixed = [
            mean for mean, law in zip(means, laws, strict=True) if law.family == "Exactly"
        ]
        self._sd = math.sqrt(min(map(np.nanmin, variances)))
        self._slack = 8 * slack(network.start_time)
        self._is_stepped = bound.step is not None

    def rounding(self, time: Numeric) -> Numeric:
        """An age that is within this of a fixed time has reached it."""
        return 1e-10 * time + self._slack

    def shares(self, ages: Floats, span: float) -> Floats:
        """Those that leave within the span, over (reaction, path or 1, cohort).

        With a span of 0, they are those of the first cohort that left while it was arriving.
        """
        before, after = self._survival(ages, span), self._survival(ages + span, span)
        before[..., : span == 0] = 1
        with np.errstate(all="ignore"):
            own = np.where(after < _NONE_LEFT, 1, 1 - after / before).clip(0, 1)
            hazards = own / (2 - own)
            return (1 - (1 - own).prod(axis=0)) * hazards / hazards.sum(axis=0).clip(1e-300)

    def closed(self, ages: Floats, width: float, span: float, finest: float = 0.0) -> Closing:
        """With a new cohort of this width, without any that have left, and with one pair merged.

        `span` is that of the last step. Cohorts may always be merged up to the width `finest`.
        """
        left = np.nanmax(self._survival(ages, span).min(axis=0), axis=0, initial=0)
        kept = 1 + int(np.flatnonzero(left >= _NONE_LEFT).max(initial=-1))
        ages = np.vstack([[0, width], ages[:kept]])
        allowed = (
            _COARSENING
            * np.minimum(self._sd, ages[1:-1, 0])
            * np.log(left[:kept][:-1].clip(_NONE_LEFT)) ** 2
        )
        widths = ages[2:, 1] - ages[1:-1, 0]
        # A pulse keeps its own cohort, since it leaves a fixed time all at once.
        is_pulse = (ages[:, 0] == ages[:, 1]) & (bool(self.fixed) and not self._is_stepped)
        may_merge = (widths <= np.maximum(allowed, finest)) & ~(is_pulse[1:-1] | is_pulse[2:])
        firsts = np.delete(np.arange(len(ages)), 2 + np.flatnonzero(may_merge)[-1:])
        merged = np.column_stack([ages[firsts, 0], np.maximum.reduceat(ages[:, 1], firsts)])
        return Closing(merged, firsts, len(ages))

    def _survival(self, ages: Floats, span: float) -> Floats:
        """The mean over each cohort, over (reaction, path or 1, cohort)."""
        youngest, widths = ages[:, :1], ages[:, 1:] - ages[:, :1]
        found = []
        with np.errstate(all="ignore"):
            for family, arguments in self._laws:
                if family == "Exactly":
                    # Steps share a time between the two whole numbers of steps beside it.
                    ramp = np.maximum(widths, span * self._is_stepped)
                    left, rounding = arguments[0] - youngest, self.rounding(arguments[0])
                    own = np.where(left > rounding, (left + rounding) / ramp, 0 * left)
                    found.append(own.clip(0, 1)[..., 0])
                else:
                    own = _SURVIVAL[family](youngest + widths * _NODES, *arguments)
                    found.append(own.clip(0, 1) @ _WEIGHTS)
        return np.array(np.broadcast_arrays(*found))
