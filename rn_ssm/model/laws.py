"""A distribution as a model states it, and what must hold of its arguments."""

from typing import NamedTuple

import sympy as sp

from rn_ssm.model.domains import COUNT, POSITIVE, REAL, Domain
from rn_ssm.model.families import FAMILIES, Family
from rn_ssm.model.functions import Drawn

# The one law of several columns. Its arguments are k means, then the k × k covariance by rows.
JOINT_NORMAL = "MultivariateNormal"
# A NegativeBinomial of size 1.
GEOMETRIC = "Geometric"
LAW_NAMES = frozenset([*FAMILIES, GEOMETRIC])
# How a censored cell's true value compares with the bound that the cell holds.
CENSORINGS = ("<", "<=", ">", ">=")


class Law(NamedTuple):
    """A distribution such as `Poisson(rho * I)`.

    A censored law scores the mass on one side of the cell's value. It has a `family` of its own,
    such as "Poisson <", so that nothing takes its cell for a reading.
    """

    family: str
    arguments: tuple[sp.Expr, ...]
    text: str

    @classmethod
    def of(cls, tree: Drawn, text: str = "") -> "Law":
        """The law from which an event draws this value."""
        family = next(name for name, each in FAMILIES.items() if each.code == tree.args[0])
        return cls(family, tree.args[1:], text)

    @property
    def moments(self) -> tuple[sp.Expr, sp.Expr]:
        """Its mean and variance, as formulas."""
        mean, variance = self.record.moments(*self.arguments)
        return mean, variance

    @property
    def record(self) -> Family:
        """The family's record; for a censored law, that of the plain one."""
        return FAMILIES[self.family.partition(" ")[0]]

    @property
    def censoring(self) -> str | None:
        """One of CENSORINGS, or None."""
        return self.family.partition(" ")[2] or None

    def censored(self, sign: str) -> "Law":
        return self._replace(family=f"{self.family} {sign}")

    @property
    def outcomes(self) -> Domain | None:
        """What a cell may hold. It is None for a law that cannot describe a measurement."""
        if self.family == JOINT_NORMAL or self.censoring:
            return REAL
        return self.record.support if self.record.is_observable else None

    @property
    def is_probability(self) -> bool:
        """Whether it scores a cell by a mass, which is at most 1, and not by a density."""
        return self.family == "Exactly" or self.outcomes is COUNT or bool(self.censoring)

    def requirements(self, with_limits: bool = False) -> list[tuple[str, sp.Expr, Domain]]:
        """What must hold of the arguments: words for each quantity, its formula, its domain.

        Args:
            with_limits: Allow the edges that single states may reach, such as an sd of 0.
        """
        if self.family == JOINT_NORMAL:
            return [(f"each entry of {self.text}", entry, REAL) for entry in self.arguments]
        domains = dict(self.record.arguments)
        if with_limits:
            domains.update(self.record.limits)
        required = [
            (f"the {name} of {self.text}", argument, domain)
            for (name, domain), argument in zip(domains.items(), self.arguments, strict=True)
        ]
        if self.family in ("Uniform", "LogUniform"):
            low, high = self.arguments
            required.append((f"the width of {self.text}", high - low, POSITIVE))
        return required
