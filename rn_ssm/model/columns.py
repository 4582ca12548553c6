"""A model's columns, fitted to a set of data."""

from collections.abc import Hashable, Mapping, Sequence

from rn_ssm.model.layout import Extra, extras_of, laid_out
from rn_ssm.model.model import Model, network_of, with_network


def with_extra_columns(model: Model, extras: Sequence[Extra]) -> tuple[Model, list[int]]:
    """A model with these columns after the user's own, in place of any earlier extra ones.

    A replicate of a jointly normal column brings its companions, which may stay empty.

    Returns:
        The model, and the index among its columns of each of `extras`.
    """
    network = network_of(model)
    if not extras and not network.extra_sources:
        return model, []
    pairs = tuple((column, sign) for column, sign in extras)
    network, positions = laid_out(network, pairs, network.counter_groups)
    return with_network(model, network), list(positions)


def with_own_counters(model: Model, groups: Mapping[str, Hashable]) -> Model:
    """A model in which only columns of one group share a counter of firings.

    Args:
        model: It comes back itself unless a counter must be split, or joined again.
        groups: A key for each of the user's columns, such as its period. Those of one line go with
            the first, and those that are left out are one group.
    """
    network = network_of(model)
    keys = [groups.get(each.columns[0]) for each in network.own_observations]
    numbers = tuple(map(keys.index, keys))
    return with_network(model, laid_out(network, extras_of(network), numbers)[0])
