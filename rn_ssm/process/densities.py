"""The log-densities of the observation laws. Arguments are taken to be valid."""

import math

from rn_ssm.arrays import Floats
from rn_ssm.codegen.jit import compiled

NORMAL, LOG_NORMAL, POISSON, NEGATIVE_BINOMIAL, BINOMIAL, EXACTLY = range(6)
FAMILY_CODES = {
    "Normal": NORMAL,
    "LogNormal": LOG_NORMAL,
    "Poisson": POISSON,
    "NegativeBinomial": NEGATIVE_BINOMIAL,
    "Binomial": BINOMIAL,
    "Exactly": EXACTLY,
}

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@compiled
def _times_log(factor: float, value: float) -> float:
    """factor · log(value), where 0 · log 0 = 0."""
    return 0.0 if factor == 0 else factor * math.log(value)


@compiled
def agrees(y: float, value: float) -> bool:
    """Equal, but for rounding."""
    return abs(y - value) <= 1e-9 + 1e-12 * abs(value)


@compiled
def log_constant(family: int, y: float) -> float:
    """The part of log p(y | a, b) that depends on y alone."""
    if family == NORMAL:
        return -LOG_ROOT_TWO_PI
    if family == LOG_NORMAL:
        return -LOG_ROOT_TWO_PI - math.log(y)
    return 0.0 if family == EXACTLY else -math.lgamma(y + 1)


@compiled
def log_shape(family: int, y: float, a: float, b: float) -> float:
    """The rest of log p(y | a, b), with a and b the law's arguments in order."""
    if family == POISSON:
        return _times_log(y, a) - a
    if family == NORMAL:
        return -0.5 * ((y - a) / b) ** 2 - math.log(b)
    if family == LOG_NORMAL:
        return -0.5 * ((math.log(y) - a) / b) ** 2 - math.log(b)
    if family == NEGATIVE_BINOMIAL:
        return _log_rising(b, y) + _times_log(y, a / (a + b)) - b * math.log1p(a / b)
    if family == BINOMIAL:
        # A Gaussian belief asks for fractional n. The coefficient then falls to 0 at n = y − 1.
        if a <= y - 1:
            return -math.inf
        return _log_rising(a - y + 1, y) + _times_log(y, b) + _times_log(max(a - y, 0.0), 1 - b)
    return 0.0 if agrees(y, a) else -math.inf


@compiled
def _log_rising(base: float, count: float) -> float:
    """log Γ(base + count) − log Γ(base); by Stirling where the difference would cancel."""
    if base < 1e6:
        return math.lgamma(base + count) - math.lgamma(base)
    top = base + count
    stirling = (base - 0.5) * math.log1p(count / base) + count * (math.log(top) - 1)
    return stirling - count / (12 * base * top)


@compiled
def add_log_densities(family: int, y: float, a: Floats, b: Floats, totals: Floats) -> None:
    """Add log p(y | a[i], b[i]) to totals[i]."""
    constant = log_constant(family, y)
    for i in range(len(totals)):
        totals[i] += constant + log_shape(family, y, a[i], b[i])
