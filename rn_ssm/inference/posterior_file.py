"""The layout of a posterior's InferenceData, which is also that of its netCDF file."""

import os
import re
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.inference.log_density import Likelihood
from rn_ssm.inference.mcmc.correction import Correction
from rn_ssm.model.laws import COUNT
from rn_ssm.model.model import Model, network_of

FORMAT_VERSION = 1
_DIMENSIONS = ("chain", "draw", "time", "series")


def stored_names(names: Sequence[str]) -> list[str]:
    """netCDF takes no slash in a name, and xarray no variable that is named like a dimension."""
    stored: list[str] = []
    for name in names:
        safe = re.sub(r"[/\x00-\x1f]|^\.$", "_", name)
        while safe in _DIMENSIONS or safe in stored or (safe != name and safe in names):
            safe += "_"
        stored.append(safe)
    return stored


def attributes(
    model: Model, method: str, seed: int, figures: Mapping[str, Any], doubts: list[str]
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "inference_library": "rn_ssm",
        "inference_library_version": metadata.version("rn-ssm"),
        "model": str(model),
        "method": method,
        "seed": seed if seed < 2**63 else str(seed),
        **figures,
        "warnings": "\n".join(doubts),
    }


def over_draws(names: Sequence[str], values: Floats) -> xr.Dataset:
    """`values` is over (chain, draw, name)."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    columns = zip(stored_names(names), np.moveaxis(values, -1, 0), strict=True)
    return xr.Dataset({name: (list(coords), column.copy()) for name, column in columns}, coords)


def sample_stats(statistics: Mapping[str, Floats]) -> xr.Dataset:
    group = over_draws(list(statistics), np.stack(list(statistics.values()), axis=-1))
    return group.assign({name: group[name] > 0 for name in ("accepted", "failed")})


def importance(found: Correction, names: Sequence[str], draws: int) -> xr.Dataset:
    """The weights, and how far they moved each mean, in sds of the approximate posterior."""
    chain, draw = np.divmod(found.weighed, draws)
    group = xr.Dataset(
        {"log_weight": ("weighted", found.log_weights)},
        {"from_chain": ("weighted", chain), "from_draw": ("weighted", draw)},
    )
    if "shift_in_sds" in found.figures:
        group["shift_in_sds"] = xr.DataArray(found.figures["shift_in_sds"], {"name": list(names)})
    return group


def observed(likelihood: Likelihood) -> xr.Dataset:
    return over_rows(likelihood, [each.rows for each in likelihood.panel.series.values()], {})


def over_rows(
    likelihood: Likelihood, tables: Sequence[Floats], leading: Mapping[str, Sequence[int]]
) -> xr.Dataset:
    """A variable for each column, from a table over (leading…, time, column) for each series."""
    network, (by, series) = network_of(likelihood.model), likelihood.panel
    times = np.unique(np.concatenate([each.times for each in series.values()]))
    cells = np.full((*tables[0].shape[:-2], len(series), len(times), len(network.columns)), np.nan)
    for i, (table, each) in enumerate(zip(tables, series.values(), strict=True)):
        cells[..., i, np.searchsorted(times, each.times), :] = table
    labels = [label if isinstance(label, int | np.integer) else str(label) for label in series]
    coords = {**leading, "series": labels, "time": times}
    group = xr.Dataset(coords=coords)
    laws = (each.law for each in network.observations for _ in each.columns)
    for i, (name, law) in enumerate(zip(stored_names(network.columns), laws, strict=True)):
        is_whole = law.outcomes is COUNT and not np.isnan(cells[..., i]).any()
        group[name] = list(coords), cells[..., i].astype(np.int64 if is_whole else float)
    return group.isel(series=0, drop=True) if by is None else group


def read_draws(posterior: Any, model: Model) -> pd.DataFrame:
    """A row for each draw, from an InferenceData, its file, its posterior group or a DataFrame."""
    if isinstance(posterior, str | os.PathLike):
        try:
            posterior = xr.load_dataset(posterior, group="posterior", engine="h5netcdf")
        except (OSError, ValueError, KeyError):
            raise InputError(f"{posterior}: is not a netCDF file with a posterior.") from None
    if not isinstance(posterior, pd.DataFrame):
        group = getattr(posterior, "posterior", posterior)
        if not isinstance(group, xr.Dataset) or not set(group.dims) <= {"chain", "draw"}:
            raise InputError("posterior must be the result of sample, its file, or a DataFrame.")
        if (version := group.attrs.get("format_version", 1)) > FORMAT_VERSION:
            raise InputError(f"The posterior has format {version}, which needs a newer rn_ssm.")
        posterior = group.to_dataframe()[list(group.data_vars)]
    if posterior.empty:
        raise InputError("The posterior has no draws.")
    names = network_of(model).parameters
    return posterior.rename(columns=dict(zip(stored_names(names), names, strict=True)))
