"""Filters as a user would write them, on the public names alone."""

import numpy as np
from scipy import linalg, special, stats

import rn_ssm as rn


class Kalman(rn.Filter):
    """The extended Kalman filter, by Euler steps, for one species seen with normal noise."""

    def __init__(self, model, noise=4.0, steps=20):
        super().__init__(model)
        self.noise, self.steps = noise, steps

    def start(self, rng):
        starts = self.model.initial(1000, seed=0)
        return starts.mean(), starts.var()

    def predict(self, belief, t0, t1, rng):
        mean, variance = belief
        [A], step = self.model.stoichiometry, (t1 - t0) / self.steps
        for _ in range(self.steps):
            here, above = self.model.propensities([[mean], [mean + 1]])
            variance += step * (2 * A @ (above - here) * variance + A**2 @ here)
            mean += step * A @ here
        return mean, variance

    def update(self, belief, time, row, rng):
        mean, variance = belief
        if np.isnan(row[0]):
            return belief, 0.0
        total = variance + self.noise**2
        after = mean + variance / total * (row[0] - mean), variance * self.noise**2 / total
        return after, stats.norm.logpdf(row[0], mean, np.sqrt(total))

    def distribution(self, belief):
        return self.normal(*belief)


class EnsembleKalman(rn.Filter):
    """The manual's example."""

    honours = "all"
    is_random = True

    def __init__(self, model, size=200):
        super().__init__(model)
        self.size = size

    def start(self, rng):
        return self.model.initial(self.size, seed=rng)

    def predict(self, states, t0, t1, rng):
        return self.model.advance(states, t0, t1, seed=rng)

    def update(self, states, time, row, rng):
        log_weights = self.model.observation_logpdf(states, time, row)
        if log_weights.max() == -np.inf:
            raise rn.FilterError(f"At time {time:g}, no member can produce the row.")
        weights = special.softmax(log_weights)
        before = np.atleast_2d(np.cov(states.T, bias=True))
        after = np.atleast_2d(np.cov(states.T, aweights=weights, bias=True))
        shrink = linalg.pinvh(root(before), atol=1e-4) @ root(after)
        states = weights @ states + (states - states.mean(axis=0)) @ shrink
        states[:, self.counters] = 0
        return states, special.logsumexp(log_weights) - np.log(self.size)

    def distribution(self, states):
        return self.ensemble(states)


def root(covariance):
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T


class Arrivals(rn.Deterministic):
    """The exact filter of arrivals at the rate k that are counted without error."""

    def start(self):
        return 0.0, 0.0

    def predict(self, belief, t0, t1):
        return belief[0], belief[1] + self.ssm.model.params["k"] * (t1 - t0)

    def update(self, belief, time, row):
        if np.isnan(row[0]):
            return belief, 0.0
        return (row[0], 0.0), stats.poisson.logpmf(row[0] - belief[0], belief[1])

    def moments(self, belief):
        return np.array([sum(belief)]), np.array([belief[1]])
