"""A network as a pickle holds it: the lines of its file, each with its place in the original."""

import dataclasses
import functools
import re
from collections.abc import Iterable
from typing import Any

from rn_ssm.formats.rn.assembly import assemble
from rn_ssm.formats.rn.followers import with_followers
from rn_ssm.formats.rn.indexes import written_out
from rn_ssm.formats.rn.inventory import Inventory
from rn_ssm.formats.rn.lines import read_line
from rn_ssm.model.layout import extras_of, laid_out
from rn_ssm.model.linear_gaussian import with_linear_gaussian
from rn_ssm.model.network import Network


def stored_form(network: Network) -> dict[str, Any]:
    """The arguments of `restored`, in Python's own types. Pickles keep their names."""
    *blocks, observations = network.indexed_blocks({})
    # A large matrix would pass the limits of a formula, so it stays a table.
    blocks += [] if network.measurement else [observations]
    return {
        "source": network.source,
        "lines": tuple(line for block in blocks for line in block),
        "per_series": network.per_series,
        "measurement": network.measurement,
        "extras": extras_of(network),
        "counter_groups": network.counter_groups,
        "dates": network.dates,
    }


def with_entries(network: Network, names: Iterable[str]) -> Network:
    """The network with a parameter for each of these zeros of its sparse matrices."""
    form = stored_form(network)
    form["lines"] += tuple((f"{name} = 0", network.source) for name in names)
    return restored(**form)


@functools.lru_cache(maxsize=32)
def restored(
    source: str,
    lines: tuple,
    per_series: tuple,
    measurement: tuple | None,
    extras: tuple,
    counter_groups: tuple,
    dates: tuple,
) -> Network:
    """The network again. A worker gets its model anew with each job, and reads it only once."""
    read, indexing = written_out([read_line(*line) for line in lines])
    # Up to 0.2, an event did not say which values follow it. In SBML none do.
    from_sbml = {line for line in read if re.search(r"\.(xml|sbml), ", line.where)}
    read = with_followers(read, from_sbml, is_strict=False)
    network = assemble(Inventory(read, source, indexing, dates))
    network = dataclasses.replace(network, per_series=per_series)
    if measurement:
        network = with_linear_gaussian(network, *measurement)
    return laid_out(network, extras, counter_groups)[0]
