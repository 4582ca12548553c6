"""What the dropped states could have added to the likelihood.

Truncation only removes mass, so the likelihood is never too high. Mass that is negligible when it
is dropped may still be all that explains a later row, so it is followed in three ways:

- A bound. The mass is carried forward, and each row multiplies it by the most likelihood that any
  state could give, over the row's own likelihood. In a long series this grows without limit.
- An estimate, which is the same but for the growth that a row of the model's own is expected to
  cause. It is a CUSUM (Page 1954) of the rows' unexpected surprise.
- The fringe: the share of each row's likelihood from mass that is barely above the cut-off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from rn_ssm.filters.master_equation.bayes import Update
from rn_ssm.filters.master_equation.tuning import TUNING
from rn_ssm.filters.row_ceilings import Ceiling

# The error in the log-likelihood, from one row or from all dropped mass, that calls for action.
TOLERANCE = 1e-5
# Stray mass that is at most this share of a state's own is a relative error there, for good.
LOG_ABSORBED_SHARE = math.log(1e-7)


class RowEvidence(NamedTuple):
    """What one row says about the truncation.

    Attributes:
        allowance: The surprise, in nats, that is to be expected of it.
        fringe: The relative gap between its fine and its coarse likelihood.
        absorbed: The relative error that stray mass could add to the probable states.
    """

    loglik: float
    ceiling: Ceiling
    allowance: float
    fringe: float
    absorbed: float = 0.0


class Truncation(NamedTuple):
    """The account of a run's dropped mass. Masses are logarithms, relative to the belief's own.

    Attributes:
        dropped: The mass that has been dropped since the last row.
        stray: A bound on the earlier dropped mass, after the rows since.
        absorbed: A bound on the relative error, at every state, from the rest of that mass.
        floor: The least that `suspect` falls to: the most that one interval has dropped.
        suspect: The estimate of the stray mass.
        at_risk: The lesser of the bound and the estimate, at the last row.
        fringe: That of the last row.
        bound: The most that the log-likelihood can be too low by, at any row so far.
        estimate: The largest `at_risk` so far, as a change in the log-likelihood.
        fringes: The sum of the rows' fringes.
    """

    dropped: float = -math.inf
    stray: float = -math.inf
    absorbed: float = 0.0
    floor: float = -math.inf
    suspect: float = -math.inf
    at_risk: float = -math.inf
    fringe: float = 0.0
    bound: float = 0.0
    estimate: float = 0.0
    fringes: float = 0.0

    @property
    def error(self) -> float:
        """The bound if that is small, and else the estimate."""
        if self.bound <= TOLERANCE:
            return self.bound
        return min(self.bound, self.estimate + self.fringes)

    @property
    def unplaced(self) -> float:
        """A bound on all the mass that is missing now."""
        return log_add(self.stray, self.dropped)

    def dropping(self, log_mass: float) -> Truncation:
        return self._replace(dropped=log_add(self.dropped, log_mass))

    def after_row(self, row: RowEvidence, forgets: bool) -> Truncation:
        """The account after a row. In a network that `forgets`, old surprise fades."""
        stray = -math.inf
        if self.unplaced > -math.inf:
            stray = self.unplaced + row.ceiling.proven - row.loglik
        suspect = log_add(self.suspect, self.dropped) + max(row.ceiling.likely - row.loglik, 0)
        at_risk = min(stray, suspect)

        floor = max(self.floor, self.dropped)
        if forgets and self.dropped > -math.inf:
            floor = self.dropped
        if floor > -math.inf:
            memory = TUNING.memory if forgets else 1.0
            suspect = floor + memory * max(suspect - row.allowance - floor, 0)
        absorbed = self.absorbed + row.absorbed * (1 + self.absorbed)
        return Truncation(
            stray=stray,
            absorbed=absorbed,
            floor=floor,
            suspect=suspect,
            at_risk=at_risk,
            fringe=row.fringe,
            bound=max(self.bound, log_add(math.log1p(absorbed), stray)),
            estimate=max(self.estimate, log_add(0.0, at_risk)),
            fringes=self.fringes + row.fringe,
        )


def expected_surprise(update: Update, cells: int) -> float:
    """How far a row of the model's own may put its likelihood below the ceiling, in nats.

    What such a row gains in information is, on average, at most the prior's entropy.
    """
    return min(update.gain, update.entropy) + TUNING.allowance_per_cell * cells


def log_add(a: float, b: float) -> float:
    """log(eᵃ + eᵇ), at a tenth of numpy's cost for scalars."""
    high = max(a, b)
    if math.isinf(high):
        return high
    return high + math.log1p(math.exp(min(a, b) - high))
