"""What the shape of a network says about the moment equations, whatever its parameters."""

import functools
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Ints
from rn_ssm.filters.moments.belief import packed_index
from rn_ssm.model.expressions import names_in, symbol
from rn_ssm.model.network import Network
from rn_ssm.model.polynomials import degree


class Structure(NamedTuple):
    """The reactions and species that need care.

    Attributes:
        watched: The reactions whose rate law the user wrote, since it may turn negative.
        nonlinear: The species in a rate that is not affine. Their tails affect the moments.
        regrowing: The species that can multiply, so that an error in a tiny mean grows with it.
    """

    watched: Ints
    nonlinear: Ints
    regrowing: tuple[int, ...]

    def relative_unknowns(self, size: int) -> tuple[int, ...]:
        """Where the regrowing species' means and variances stand among moments of `size`."""
        return _means_and_variances(self.regrowing, size)


@functools.lru_cache(maxsize=128)
def _means_and_variances(variables: tuple[int, ...], size: int) -> tuple[int, ...]:
    return variables + tuple(packed_index(a, a, size) for a in variables)


@functools.lru_cache(maxsize=128)
def structure_of(network: Network) -> Structure:
    xs = list(map(symbol, network.reported))
    used = [names_in(each.propensity) for each in network.reactions]
    uses = np.array([[name in names for names in used] for name in network.species], dtype=bool)
    is_curved = np.array([degree(each.propensity, xs) > 1 for each in network.reactions], bool)
    A = network.stoichiometry.copy()
    for i, j, _ in network.bursts:
        A[i, j] += 2  # it may be more than was used up
    return Structure(
        watched=np.flatnonzero([not network.is_plain(each) for each in network.reactions]),
        nonlinear=np.flatnonzero(uses[:, is_curved].any(axis=1)),
        regrowing=_regrowing(A[: len(uses)], uses),
    )


def _regrowing(A: Ints, uses: Flags) -> tuple[int, ...]:
    """The species on a loop of production that has more than conversions of one into another.

    Both arguments are over (species, reaction).
    """
    makes = (A > 0).astype(float)
    is_conversion = (A.sum(axis=0) <= 0) & (uses == (A < 0)).all(axis=0) & (uses.sum(axis=0) == 1)
    leads_to = (uses @ makes.T + np.eye(len(A)) > 0).astype(float)
    for _ in range(len(A).bit_length()):
        leads_to = np.sign(leads_to @ leads_to)
    multiplies = uses[:, ~is_conversion] @ makes[:, ~is_conversion].T
    return tuple(np.flatnonzero((leads_to @ multiplies @ leads_to).diagonal()).tolist())
