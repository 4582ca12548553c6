"""Each family's log-density, compiled. Arguments are valid, and make no point mass.

A law's arguments are a, b and c, in order. Any that it lacks are ignored.
"""

import math

from rn_ssm.codegen.jit import compiled
from rn_ssm.model.families import FAMILIES
from rn_ssm.process import special
from rn_ssm.process.special import LOG_ROOT_TWO_PI, log_rising, times_log

NORMAL = FAMILIES["Normal"].code
LOG_NORMAL = FAMILIES["LogNormal"].code
POISSON = FAMILIES["Poisson"].code
NEGATIVE_BINOMIAL = FAMILIES["NegativeBinomial"].code
BINOMIAL = FAMILIES["Binomial"].code
EXACTLY = FAMILIES["Exactly"].code
ROUNDED_NORMAL = FAMILIES["RoundedNormal"].code
BETA_BINOMIAL = FAMILIES["BetaBinomial"].code
STUDENT_T = FAMILIES["StudentT"].code
INFLATED_POISSON = FAMILIES["ZeroInflatedPoisson"].code
INFLATED_NEGATIVE_BINOMIAL = FAMILIES["ZeroInflatedNegativeBinomial"].code
GAMMA = FAMILIES["Gamma"].code
BETA = FAMILIES["Beta"].code
UNIFORM = FAMILIES["Uniform"].code
LOG_UNIFORM = FAMILIES["LogUniform"].code
EXPONENTIAL = FAMILIES["Exponential"].code
HALF_NORMAL = FAMILIES["HalfNormal"].code

_DISCRETE_BITS = sum(1 << each.code for each in FAMILIES.values() if each.is_discrete)


@compiled
def is_count_family(family: int) -> bool:
    return (_DISCRETE_BITS >> family) & 1 == 1


@compiled
def is_regular(family: int, a: float, b: float, c: float) -> bool:
    """Whether the arguments are inside their domains, away from any edge that is a point mass."""
    if family in (NORMAL, LOG_NORMAL, ROUNDED_NORMAL):
        return abs(a) < math.inf and 0 < b < math.inf
    if family == STUDENT_T:
        return 0 < a < math.inf and abs(b) < math.inf and 0 < c < math.inf
    if family == UNIFORM:
        return -math.inf < a < b < math.inf
    if family == LOG_UNIFORM:
        return 0 < a < b < math.inf
    if family == EXACTLY or not 0 < a < math.inf:
        return False
    if family in (BINOMIAL, INFLATED_POISSON):
        return 0 <= b <= 1
    if family == NEGATIVE_BINOMIAL:
        return b > 0
    if family == INFLATED_NEGATIVE_BINOMIAL:
        return b > 0 and 0 <= c <= 1
    if family == BETA_BINOMIAL:
        return 0 < b < math.inf and 0 < c < math.inf
    if family in (GAMMA, BETA):
        return 0 < b < math.inf
    return True


@compiled
def point_mass(family: int, a: float, b: float, c: float) -> float:
    """The one value of a law whose arguments are not regular. It is NaN if they are invalid."""
    if family == EXACTLY or (family == NORMAL and b == 0):
        return a
    if family == LOG_NORMAL and (b == 0 or a == -math.inf):
        return math.exp(a)
    if family == STUDENT_T and c == 0:
        return b
    if family == ROUNDED_NORMAL:
        rounded = -((0.5 - a) // 1)
        return max(rounded, 0.0) if b == 0 and abs(a) < math.inf else math.nan
    if not (is_count_family(family) and 0 <= a < math.inf):
        return math.nan
    if a == 0 or (b == 0 and family in (NEGATIVE_BINOMIAL, INFLATED_NEGATIVE_BINOMIAL)):
        return 0.0
    if family == BETA_BINOMIAL and min(b, c) == 0 < b + c:
        return a if c == 0 else 0.0
    return math.nan


@compiled
def plain_constant(family: int, y: float) -> float:
    """The part of log p(y | a, b, c) that depends on y alone."""
    if family == NORMAL:
        return -LOG_ROOT_TWO_PI
    if family == LOG_NORMAL:
        return -LOG_ROOT_TWO_PI - math.log(y)
    if is_count_family(family) and family != ROUNDED_NORMAL:
        return -math.lgamma(y + 1)
    return 0.0


@compiled
def plain_kernel(family: int, y: float, a: float, b: float, c: float) -> float:
    """The rest of log p(y | a, b, c)."""
    if family == POISSON:
        return times_log(y, a) - a
    if family == NORMAL:
        return -0.5 * ((y - a) / b) ** 2 - math.log(b)
    if family == LOG_NORMAL:
        return -0.5 * ((math.log(y) - a) / b) ** 2 - math.log(b)
    if family == NEGATIVE_BINOMIAL:
        return _negative_binomial(y, a, b)
    if family == BINOMIAL:
        misses = special.times_log_complement(max(a - y, 0.0), b)
        return _log_orderings(y, a) + times_log(y, b) + misses
    if family == ROUNDED_NORMAL:
        if y == 0:
            return special.log_normal_above((a - 0.5) / b)
        return special.log_normal_around((y - a) / b, 1 / b)
    if family == BETA_BINOMIAL:
        return beta_binomial(y, a, b, c)
    if family == STUDENT_T:
        spread = math.log(c) + 0.5 * math.log(a) + special.log_beta(a / 2, 0.5)
        return -(a + 1) / 2 * math.log1p(((y - b) / c) ** 2 / a) - spread
    if family == INFLATED_POISSON:
        return zero_inflated(times_log(y, a) - a, b, y == 0)
    if family == INFLATED_NEGATIVE_BINOMIAL:
        return zero_inflated(_negative_binomial(y, a, b), c, y == 0)
    return _prior_kernel(family, y, a, b)


@compiled
def _prior_kernel(family: int, y: float, a: float, b: float) -> float:
    if family == UNIFORM:
        return -math.log(b - a) if a <= y <= b else -math.inf
    if family == LOG_UNIFORM:
        return -math.log(y * math.log(b / a)) if a <= y <= b else -math.inf
    if family == GAMMA:
        return a * math.log(b) + times_log(a - 1, y) - b * y - math.lgamma(a)
    if family == BETA:
        return times_log(a - 1, y) + special.times_log_complement(b - 1, y) - special.log_beta(a, b)
    if family == EXPONENTIAL:
        return math.log(a) - a * y
    if family == HALF_NORMAL:
        return math.log(2 / a) - 0.5 * (y / a) ** 2 - LOG_ROOT_TWO_PI
    return math.nan


@compiled
def _negative_binomial(y: float, mean: float, size: float) -> float:
    if size == math.inf:
        return times_log(y, mean) - mean
    return log_rising(size, y) + times_log(y, mean / (mean + size)) - size * math.log1p(mean / size)


@compiled
def _log_orderings(y: float, n: float) -> float:
    """log n! / (n − y)!. A Gaussian belief asks for fractional n: it falls to 0 at n = y − 1."""
    return log_rising(n - y + 1, y) if n > y - 1 else -math.inf


@compiled
def beta_binomial(y: float, n: float, a: float, b: float) -> float:
    """log p(y) + log y!."""
    failures = max(n - y, 0.0)
    shares = log_rising(a, y) + log_rising(b, failures) - log_rising(a + b, y + failures)
    return _log_orderings(y, n) + shares


@compiled
def zero_inflated(log_plain: float, p_zero: float, holds_zero: bool) -> float:
    """The log-probability of a set of counts, from that under the law without inflation."""
    log_rest = math.log1p(-p_zero) + log_plain
    return special.log_add(math.log(p_zero), log_rest) if holds_zero else log_rest
