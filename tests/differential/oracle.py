"""A dense filter and smoother in log space, which shares no code with the package."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

# Where rates vary, a smooth piece takes this many steps for each unit of time, and then twice that.
STEPS_PER_UNIT = 24
SETTLING_TIME = 200
NODES, WEIGHTS = np.polynomial.legendre.leggauss(4)


class Answer(NamedTuple):
    """Moments are over (row, species). `at_cap` is the most mass that the highest count has."""

    loglik: float
    mean: np.ndarray
    sd: np.ndarray
    smoothed_mean: np.ndarray
    at_cap: float


def log(values):
    with np.errstate(divide="ignore"):
        return np.log(values)


def logsumexp(values, axis=None):
    with np.errstate(divide="ignore"):
        return special.logsumexp(values, axis=axis)


def exponential(generator):
    """Taylor's series with no negative term, and squaring: tiny entries keep their precision."""
    fastest = -generator.diagonal().min()
    squarings = max(math.ceil(math.log2(8 * fastest + 1)), 5)
    identity = np.eye(len(generator))
    shifted = (generator + fastest * identity) / 2**squarings
    total = identity
    for k in range(12, 0, -1):
        total = identity + shifted @ total / k
    total = total * math.exp(-fastest / 2**squarings)
    for _ in range(squarings):
        total[total < 1e-150] = 0  # products of these would be subnormal, which is slow
        total = total @ total
    return total


class Oracle:
    def __init__(self, case):
        self.case = case
        self.names = [*case.start, *filter(None, [case.counter])]
        self.changes = [x.change | {f"r{j}": 1} for j, x in enumerate(case.reactions)]
        starts = self._starts()
        self.states = self._closure(starts)
        self.index = {state: i for i, state in enumerate(self.states)}
        self.counts = dict(zip(self.names, np.transpose(self.states), strict=True))
        self.start = np.array([starts.get(state, -np.inf) for state in self.states])
        self.generators = [self._generator(j) for j in range(len(case.reactions))]
        if "stationary start" in case.features:
            settled = np.exp(self.start) @ exponential(SETTLING_TIME * sum(self.generators))
            self.start = log(settled / settled.sum())
        self.reset = self._map(lambda x: {case.counter: 0})
        spans = list(itertools.pairwise([0, *case.times]))
        self.kernels = [self._kernel(t0, t1, 2) for t0, t1 in spans]
        self.rough_kernels = self.kernels
        if case.corners is not None:
            self.rough_kernels = [self._kernel(t0, t1, 1) for t0, t1 in spans]

    def path(self, rng):
        """The index of a state at each row, before its counter is reset."""
        path = []
        chances = np.exp(self.start)
        for kernel in self.kernels:
            chances = chances @ kernel
            path.append(rng.choice(len(chances), p=chances / chances.sum()))
            chances = self.reset[path[-1]]
        return path

    def answer(self, log_weights):
        """Given each row's log-likelihood at each state. Extrapolation raises the order to 4."""
        fine = self._answer(self.kernels, log_weights)
        if fine.loglik == -np.inf or self.rough_kernels is self.kernels:
            return fine
        rough = self._answer(self.rough_kernels, log_weights)
        return Answer(*(a + (a - b) / 3 for a, b in zip(fine, rough, strict=True)))

    def _answer(self, kernels, log_weights):
        belief, forward = self.start, []
        for kernel, weights in zip(kernels, log_weights, strict=True):
            forward.append(logsumexp(belief[:, None] + log(kernel), axis=0) + weights)
            belief = logsumexp(forward[-1][:, None] + log(self.reset), axis=0)
        loglik = logsumexp(belief)
        if loglik == -np.inf:
            return Answer(loglik, None, None, None, 0)
        beta, smoothed = np.zeros(len(belief)), []
        for alpha, kernel, weights in list(zip(forward, kernels, log_weights, strict=True))[::-1]:
            smoothed.insert(0, alpha + beta)
            beta = logsumexp(log(self.reset @ kernel) + weights + beta, axis=1)
        filtered, smoothed = special.softmax(forward, axis=1), special.softmax(smoothed, axis=1)
        counts = np.transpose([self.counts[name] for name in self.case.start])
        mean = filtered @ counts
        sd = np.sqrt(np.einsum("ts,tsx->tx", filtered, (counts - mean[:, None]) ** 2))
        near_cap = counts.max(axis=1) > self.case.cap - 10
        at_cap = max((filtered @ near_cap).max(), (smoothed @ near_cap).max())
        return Answer(loglik, mean, sd, smoothed @ counts, at_cap)

    def _starts(self):
        state = {name: self.case.start.get(name, 0) for name in self.names}
        if self.case.random_start is None:
            return {tuple(state.values()): 0.0}
        name, law = self.case.random_start
        starts = {}
        for count in range(int(min(law.support()[1], self.case.cap)) + 1):
            others = {other: follow(count) for other, follow in self.case.followers.items()}
            starts[tuple((state | {name: count} | others).values())] = law.logpmf(count)
        return starts

    def _changed(self, state, new_values):
        """The state with some new values, or None if that is outside the box."""
        x = dict(zip(self.names, state, strict=True))
        after = x | new_values(x)
        counts = tuple(int(after[name]) for name in self.names)
        return counts if min(counts) >= 0 and max(counts) <= self.case.cap else None

    def _firing(self, j):
        return lambda x: {name: x[name] + n for name, n in self.changes[j].items() if name in x}

    def _closure(self, starts):
        moves = [self._firing(j) for j in range(len(self.changes))]
        moves.append(lambda x: {self.case.counter: 0})
        found = set(starts)
        for event in [None, *self.case.events]:
            if event:
                found |= {self._changed(state, event.changes) for state in found} - {None}
            new = found
            while new:
                new = {self._changed(x, move) for x in new for move in moves} - found - {None}
                found = found | new
        return sorted(found)

    def _map(self, new_values):
        """A matrix with a 1 where each state goes. One that would leave the box stays."""
        targets = [self.index.get(self._changed(x, new_values), i) for x, i in self.index.items()]
        return np.eye(len(targets))[targets]

    def _generator(self, j):
        rates = np.broadcast_to(self.case.reactions[j].rate(self.counts), len(self.states))
        return rates[:, None] * (self._map(self._firing(j)) - np.eye(len(rates)))

    def _integral(self, t0, t1):
        """Of the generator, over a time in which it is smooth."""
        total = 0
        for reaction, generator in zip(self.case.reactions, self.generators, strict=True):
            factor = t1 - t0
            if reaction.shape:
                times = t0 + (t1 - t0) * (NODES + 1) / 2
                factor *= WEIGHTS / 2 @ [reaction.shape(self.counts, t) for t in times]
            total = total + np.reshape(factor, (-1, 1)) * generator
        return total

    def _kernel(self, t0, t1, fineness):
        """The transition matrix, with the events up to and at t1."""
        case = self.case
        inner = [t for t in (*(case.corners or ()), *(x.time for x in case.events)) if t0 < t < t1]
        kernel = np.eye(len(self.states))
        for begin, end in itertools.pairwise(sorted({t0, t1, *inner})):
            steps = 1
            if case.corners is not None:
                steps = fineness * math.ceil(STEPS_PER_UNIT * (end - begin))
            for a, b in itertools.pairwise(np.linspace(begin, end, steps + 1)):
                kernel = kernel @ exponential(self._integral(a, b))
            for event in case.events:
                if event.time == end:
                    kernel = kernel @ self._map(event.changes)
        return kernel
