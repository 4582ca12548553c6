"""Observation laws of a count u: as text with {0} for it, and as scipy distributions over u."""

import numpy as np
from scipy import stats


class ZeroInflated:
    def __init__(self, law, p_zero):
        self.law, self.p_zero = law, p_zero

    def rvs(self, random_state):
        counts = self.law.rvs(random_state=random_state)
        return counts * (random_state.random(len(counts)) > self.p_zero)

    def _with_zeros(self, log_chance, includes_zero):
        zeros = np.log(self.p_zero) if includes_zero else -np.inf
        return np.logaddexp(zeros, np.log1p(-self.p_zero) + log_chance)

    def logpmf(self, y):
        return self._with_zeros(self.law.logpmf(y), y == 0)

    def logcdf(self, y):
        return self._with_zeros(self.law.logcdf(y), y >= 0)

    def logsf(self, y):
        return self._with_zeros(self.law.logsf(y), y < 0)


class Rounded:
    def __init__(self, law):
        self.law = law

    def rvs(self, random_state):
        return np.rint(self.law.rvs(random_state=random_state)).clip(0)

    def logpmf(self, y):
        if y == 0:
            return self.logcdf(0)
        is_low = y < self.law.mean()
        whole = np.where(is_low, self.logcdf(y), self.logsf(y - 1))
        part = np.where(is_low, self.logcdf(y - 1), self.logsf(y))
        return whole + np.log1p(-np.exp(part - whole))

    def logcdf(self, y):
        return self.law.logcdf(y + 0.5)

    def logsf(self, y):
        return self.law.logsf(y + 0.5)


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


LAWS = {
    "Normal({0}, 2)": lambda u: stats.norm(u, 2),
    "Normal(10 * {0}, 3)": lambda u: stats.norm(10 * u, 3),
    "Normal({0}, sqrt({0} + 1))": lambda u: stats.norm(u, np.sqrt(u + 1)),
    "LogNormal(log({0} + 2), 0.3)": lambda u: stats.lognorm(0.3, scale=u + 2),
    "StudentT(4, {0}, 1.5)": lambda u: stats.t(4, u, 1.5),
    "RoundedNormal(2 * {0}, 3)": lambda u: Rounded(stats.norm(2 * u, 3)),
    "Poisson({0})": stats.poisson,
    "Poisson(1 + 20 * {0})": lambda u: stats.poisson(1 + 20 * u),
    "NegativeBinomial({0} + 0.5, 8)": lambda u: negative_binomial(u + 0.5, 8),
    "ZeroInflatedPoisson({0}, 0.2)": lambda u: ZeroInflated(stats.poisson(u), 0.2),
    "ZeroInflatedNegativeBinomial({0} + 0.5, 8, 0.2)": lambda u: ZeroInflated(
        negative_binomial(u + 0.5, 8), 0.2
    ),
    "Binomial({0}, 0.6)": lambda u: stats.binom(u, 0.6),
    "BetaBinomial({0}, 6, 3)": lambda u: stats.betabinom(u, 6, 3),
    "Exactly({0})": lambda u: stats.binom(u, 1),
}
