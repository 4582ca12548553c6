"""A model's priors as `particles` distributions."""

import math
from collections import OrderedDict
from collections.abc import Callable

from particles import distributions as dists
from scipy import stats

from rn_ssm.arrays import Numeric
from rn_ssm.model.expressions import Values, evaluator
from rn_ssm.model.network import Network


class NegativeBinomial(dists.NegativeBinomial):
    """The library's class swaps n and p in everything but `rvs`."""

    def logpdf(self, x: Numeric) -> Numeric:
        return stats.nbinom.logpmf(x, self.n, self.p)

    def ppf(self, u: Numeric) -> Numeric:
        return stats.nbinom.ppf(u, self.n, self.p)


_DISTRIBUTIONS: dict[str, Callable[..., dists.ProbDist]] = {
    "Normal": dists.Normal,
    "LogNormal": dists.LogNormal,
    "Poisson": dists.Poisson,
    "NegativeBinomial": lambda mean, size: NegativeBinomial(size, size / (size + mean)),
    "Binomial": lambda n, p: dists.Binomial(round(n), p),
    "Exactly": dists.Dirac,
    "Gamma": dists.Gamma,
    "Beta": dists.Beta,
    "Uniform": dists.Uniform,
    "Exponential": lambda rate: dists.Gamma(1.0, rate),
    "HalfNormal": lambda sd: dists.TruncNormal(0.0, sd, 0.0, math.inf),
}


def joint_prior(network: Network, values: Values) -> dists.StructDist:
    """The fields keep the order of the file: `particles` would sort a plain dict."""
    laws = OrderedDict()
    for name, law, _ in network.priors:
        arguments = (float(evaluator(tree)(values)) for tree in law.arguments)
        laws[name] = _DISTRIBUTIONS[law.family](*arguments)
    return dists.StructDist(laws)
