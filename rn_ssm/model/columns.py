"""A model's columns, fitted to a set of data."""

from collections.abc import Sequence

from rn_ssm.model.layout import Extra, laid_out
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
    network, positions = laid_out(network, tuple((column, sign) for column, sign in extras))
    return with_network(model, network), list(positions)
