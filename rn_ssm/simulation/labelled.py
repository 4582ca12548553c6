"""Arrays over the members of a family, with its indexes as dimensions."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.model.indexing import Indexing, stem_of


def dimensions(
    indexing: Indexing, indexes: Sequence[str], taken: Collection[Any]
) -> dict[str, list]:
    """The labels along each. The second `age` of a pair is `age_`, as is a name that is taken."""
    found: dict[str, list] = {}
    for index in indexes:
        name = index
        while name in found or name in taken:
            name += "_"
        found[name] = indexing.coordinate(index)
    return found


def label_table(indexing: Indexing, stem: str, indexes: Sequence[str]) -> pd.DataFrame:
    """A row for each member, and a column for each index."""
    labels = dimensions(indexing, indexes, ())
    rows = list(itertools.product(*labels.values()))
    return pd.DataFrame(rows, indexing.members(stem, indexes), list(labels))


def over_indexes(
    indexing: Indexing, array: xr.DataArray, stem: str, indexes: Sequence[str]
) -> xr.DataArray:
    """The array's last dimension has names. A member that is not among them is NaN."""
    *leading, last = array.dims
    labels = dimensions(indexing, indexes, leading)
    members = array.reindex({last: indexing.members(stem, indexes)})
    values = members.values.reshape(*members.shape[:-1], *map(len, labels.values()))
    coords = members.isel({last: 0}, drop=True).coords
    return xr.DataArray(values, coords, [*leading, *labels], array.name).assign_coords(labels)


def by_family(
    indexing: Indexing,
    variables: Mapping[str, xr.Variable],
    families: Mapping[str, Sequence[str]],
    taken: Collection[str],
) -> tuple[dict[str, xr.Variable], dict[str, list]]:
    """The variables, with each family that is there whole and alike as one; and its labels."""
    found: dict[str, xr.Variable] = {}
    coords: dict[str, list] = {}
    members = {
        x: indexing.members(x, families[x]) for x in set(map(stem_of, variables)) & {*families}
    }
    shapes = {
        x: {variables[y].dims if y in variables else None for y in own}
        for x, own in members.items()
    }
    for name, variable in variables.items():
        stem = stem_of(name)
        if shapes.get(stem) != {variable.dims}:
            found[name] = variable
        elif stem not in found:
            labels = dimensions(indexing, families[stem], taken)
            values = np.stack([variables[each].values for each in members[stem]], axis=-1)
            values = values.reshape(*variable.shape, *map(len, labels.values()))
            found[stem] = xr.Variable([*variable.dims, *labels], values)
            coords |= labels
    return found, coords
