"""The blocks of a model: variables that are weighted together, by their own columns."""

import functools
import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import InputError, suggest
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.network import Network
from rn_ssm.model.partition import joined
from rn_ssm.model.separation import interactions, readings
from rn_ssm.process.propensities import rate_laws
from rn_ssm.process.starts import start_normal
from rn_ssm.simulation.paths import memory_owners


class Partition(NamedTuple):
    """Blocks are numbered from 0.

    Attributes:
        variables: The block of each.
        columns: The block of each.
        is_coupled: Whether some blocks affect each other.
    """

    variables: Ints
    columns: Ints
    is_coupled: bool

    @property
    def size(self) -> int:
        return int(self.variables.max()) + 1


@functools.lru_cache(maxsize=32)
def partition_of(network: Network, by: str | None = None) -> Partition:
    """A block for each label of an index: by default, of that which gives the most blocks.

    Labels that one column reads together share a block. A variable that has no label joins all
    that it interacts with. So with no index, the blocks are the independent parts.
    """
    indexes = network.indexing.labels
    if by is not None and by not in indexes:
        raise InputError(f"{network.source} has no index {by!r}.{suggest(str(by), indexes)}")
    candidates = (_by_index(network, index) for index in ([by] if by else [None, *indexes]))
    return max(candidates, key=lambda each: len(set(each.columns.tolist())))


def _by_index(network: Network, index: str | None) -> Partition:
    owners = dict(zip(network.counters, network.counted, strict=True))
    labelled: dict[str, list[str]] = {}
    for name in network.variables:
        for label in [
            x for i, x in network.indexing.labels_of(owners.get(name, name)) if i == index
        ][:1]:
            labelled.setdefault(label, []).append(name)
    plain = set(network.variables).difference(*labelled.values())
    ties = [names & network.position.keys() for names in interactions(network)]
    read = [names & network.position.keys() for names in readings(network)]
    links = [*labelled.values(), *read, *(names for names in ties if names & plain)]
    blocks = {x: b for b, group in enumerate(joined(network.variables, links)) for x in group}
    columns = [
        blocks[min(names)] if names else 0
        for names, each in zip(read, network.observations, strict=True)
        for _ in each.columns
    ]
    is_coupled = any(len({blocks[name] for name in names}) > 1 for names in ties)
    return Partition(
        np.array([blocks[x] for x in network.variables]), np.array(columns), is_coupled
    )


def enlarged(bound: BoundModel, partition: Partition, rounds: int) -> tuple[Partition, float]:
    """In each round, every block joins the one that it is most strongly coupled to.

    Returns:
        The larger blocks, and the share of the coupling left before the last round that it took in.
    """
    share = 1.0
    for _ in range(rounds):
        coupling = _coupling(bound, partition)
        size = partition.size
        partners = np.full(size, -1)
        firsts, seconds = np.triu_indices(size, 1)
        for pair in np.argsort(-coupling[firsts, seconds], kind="stable"):
            if max(partners[[firsts[pair], seconds[pair]]]) < 0:
                partners[[firsts[pair], seconds[pair]]] = firsts[pair]
        blocks = np.unique(np.where(partners < 0, np.arange(size), partners), return_inverse=True)[
            1
        ]
        inside = coupling[blocks[:, None] == blocks].sum()
        share = inside / coupling.sum() if inside else 1 / max(size - 1, 1)
        is_coupled = partition.is_coupled and blocks.max() > 0
        partition = Partition(blocks[partition.variables], blocks[partition.columns], is_coupled)
    return partition, float(share)


def _coupling(bound: BoundModel, partition: Partition) -> Floats:
    """For each pair of blocks, the squared change in one's rates from a Poisson sd in the other.

    It is taken at the start, with at least one of every species, and relative to Poisson noise.
    """
    network = bound.network
    state = start_normal(bound)[0]
    state[: len(network.species)] = state[: len(network.species)].clip(1)
    is_moved = np.arange(-1, partition.size)[:, None] == partition.variables
    with np.errstate(all="ignore"):
        rates = rate_laws(bound, state + is_moved * np.sqrt(np.abs(state)), network.start_time)
        changes = (rates[:, 1:] - rates[:, :1]) ** 2 / np.abs(rates[:, 1:] + rates[:, :1])
    coupling = np.zeros((partition.size, partition.size))
    for row, change in zip(np.nan_to_num(changes, posinf=0), network.touched, strict=True):
        coupling[list({partition.variables[network.position[name]] for name in change})] += row
    np.fill_diagonal(coupling, 0)
    return coupling + coupling.T


def column_blocks(bound: BoundModel, partition: Partition, states: Floats) -> Ints:
    """The block of each column of these states, which may have memory."""
    blocks = partition.variables
    if states.shape[1] == len(blocks):
        return blocks
    return np.append(blocks, np.resize(blocks[memory_owners(bound)], states.shape[1] - len(blocks)))


def rounds_for(labels: int) -> int:
    """How many rounds of `enlarged` give blocks of so many labels."""
    if isinstance(labels, bool) or labels not in [2**power for power in range(13)]:
        raise InputError(f"join must be 1, 2, 4 or another power of 2, not {labels!r}.")
    return round(math.log2(labels))
