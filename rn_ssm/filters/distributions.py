"""The joint distribution of the state at one time, which is how everything reads a belief."""

import math
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.filters.marginals import Histograms, Marginals, Normals
from rn_ssm.filters.summaries import summarise_columns
from rn_ssm.model.network import Network
from rn_ssm.numerics.normals import covariance_root
from rn_ssm.numerics.resampling import systematic

# With this many draws for each variable, their moments are matched to the distribution's.
_DRAWS_TO_MATCH = 10


@runtime_checkable
class Distribution(Protocol):
    def marginals(self) -> Marginals:
        """That of each reported variable, at one time. It is kept, so it must be small."""

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """States, over (draw, variable)."""


def matched_noise(size: int, variables: int, rng: np.random.Generator) -> Floats:
    """Standard normal draws. Many get exactly the mean 0 and the covariance I."""
    noise = rng.standard_normal((size, variables))
    if size <= _DRAWS_TO_MATCH * variables:
        return noise
    return np.linalg.qr(noise - noise.mean(axis=0))[0] * math.sqrt(size)


class Normal(NamedTuple):
    """N(mean, covariance) over the network's variables."""

    network: Network
    mean: Floats
    covariance: Floats

    def marginals(self) -> Normals:
        reported = len(self.network.reported)
        variances = self.covariance.diagonal()[:reported]
        reals = reported - len(self.network.species)
        return Normals(self.mean[None, :reported].copy(), variances[None].copy(), reals)

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Many draws get exactly this mean and covariance, before counts are clipped at 0."""
        noise = matched_noise(size, len(self.mean), rng)
        floors = np.zeros(len(self.mean))
        floors[len(self.network.species) : len(self.network.reported)] = -np.inf
        return np.maximum(self.mean + noise @ covariance_root(self.covariance), floors)


class Ensemble(NamedTuple):
    """States over (member, variable), with weights that sum to 1. They may have memory too."""

    network: Network
    states: Floats
    weights: Floats

    def marginals(self) -> Histograms:
        blocks = np.zeros(len(self.network.reported), dtype=np.int64)
        return Histograms([summarise_columns(self.states, self.weights[None], blocks)])

    def draw(self, size: int, rng: np.random.Generator, with_memory: bool = False) -> Floats:
        width = None if with_memory else len(self.network.variables)
        return self.states[systematic(self.weights, size, rng), :width]
