"""A model's priors as `particles` distributions.

The library's samplers move every parameter as a float. So a count is spread evenly over the reals
that round to it, and `on_support` rounds it again before the model sees it.
"""

import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rn_ssm.arrays import Numeric
from rn_ssm.model.expressions import Values, names_in
from rn_ssm.model.families import FAMILIES
from rn_ssm.model.laws import Law
from rn_ssm.model.network import Network
from rn_ssm.process.densities import log_density
from rn_ssm.process.draws import arguments_of
from rn_ssm.smc.library import require_particles

require_particles()

from particles import distributions  # noqa: E402

# Every value of a model, after some are changed.
_ValuesWith = Callable[[Mapping[str, Any]], Values]


class FamilyPrior(distributions.ProbDist):
    """Any of our laws, for the families that the library lacks or that are counts."""

    def __init__(self, family: str, *arguments: Numeric) -> None:
        self.family = family
        self.arguments = arguments

    def logpdf(self, x: Numeric) -> Numeric:
        if FAMILIES[self.family].is_discrete:
            x = np.rint(x)
        return log_density(self.family, x, *self.arguments)

    def rvs(self, size: int | None = None) -> Numeric:
        # Users of the library seed numpy's global generator.
        rng = np.random.default_rng(np.random.randint(2**31, size=4))
        return np.asarray(FAMILIES[self.family].sample(rng, size, *self.arguments), dtype=float)


class JointPrior(distributions.StructDist):
    """PMMH stores the log-density of one θ in one cell, for which numpy 2 needs a scalar."""

    def logpdf(self, theta: Any) -> Numeric:
        total = super().logpdf(theta)
        return np.ravel(total)[0] if np.size(total) == 1 else total


def _distribution(family: str) -> Callable[..., Any]:
    own_classes = {
        "Normal": distributions.Normal,
        "LogNormal": distributions.LogNormal,
        "Gamma": distributions.Gamma,
        "Beta": distributions.Beta,
        "Uniform": distributions.Uniform,
        "Exponential": lambda rate: distributions.Gamma(1.0, rate),
        "HalfNormal": lambda sd: distributions.TruncNormal(0.0, sd, 0.0, math.inf),
    }
    return own_classes.get(family, functools.partial(FamilyPrior, family))


def joint_prior(network: Network, values_with: _ValuesWith) -> JointPrior:
    """The fields keep the order of the file, except that those which use others come last.

    A parameter that is `Exactly` known has no field.
    """
    priors = {name: law for name, law, _ in network.priors if law.family != "Exactly"}
    inferred = network.dependents(priors)
    independent = OrderedDict()
    conditional = OrderedDict()
    for name, law in priors.items():
        if inferred.isdisjoint(names_in(*law.arguments)):
            arguments = map(float, arguments_of(law, values_with({})))
            independent[name] = _distribution(law.family)(*arguments)
        else:
            conditional[name] = law
    for name, law in conditional.items():
        given = functools.partial(
            _given, network, values_with, law, tuple(independent.keys() - conditional)
        )
        independent[name] = distributions.Cond(given)
    return JointPrior(independent)


def _given(
    network: Network, values_with: _ValuesWith, law: Law, names: tuple[str, ...], theta: Any
) -> FamilyPrior:
    changes = on_support(network, {name: theta[name] for name in names})
    return FamilyPrior(law.family, *arguments_of(law, values_with(changes)))


def on_support(network: Network, theta: Mapping[str, Any]) -> dict[str, Any]:
    """These values, with those that have a count's prior rounded."""
    counts = {name for name, law, _ in network.priors if law.record.is_discrete}
    return {name: np.rint(x) if name in counts else x for name, x in theta.items()}
