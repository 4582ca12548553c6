"""The layout of a posterior's groups, which is also that of its netCDF file."""

import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

import rn_ssm
from rn_ssm.arrays import Floats, Ints
from rn_ssm.estimation.posterior import FORMAT_VERSION, stored_names
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.parameters import ParameterSpace
from rn_ssm.model.covariates import covariate_digest
from rn_ssm.model.domains import COUNT
from rn_ssm.model.model import Model, network_of
from rn_ssm.model.series import label_key

# Series are laid over a common grid of times, unless that makes this many cells for each row.
_SPARSEST_GRID = 4


def attributes(
    model: Model, density: LogDensity, seed: int, figures: Mapping[str, Any], warnings: list[str]
) -> dict[str, Any]:
    """What the posterior says of how it was made."""
    attrs = {
        "format_version": FORMAT_VERSION,
        "inference_library": "rn_ssm",
        "inference_library_version": rn_ssm.__version__,
        "model": str(model),
        "method": str(density.method),
        "seed": seed if seed < 2**63 else str(seed),
        **figures,
        "warnings": "\n".join(warnings),
    }
    if network_of(model).covariates:
        digests = {}
        for label, own in zip(density.space.labels, density.space.series_models, strict=True):
            until = float(density.panel.series[label].times[-1])
            digests[label_key(label)] = until, covariate_digest(own, until)
        attrs["covariates"] = json.dumps(digests)
    return attrs


def over_draws(space: ParameterSpace, values: Floats) -> xr.Dataset:
    """A variable for each name, from values over (chain, draw, place in the vector)."""
    group = xr.Dataset(coords=_draw_coords(values))
    names = stored_names([each.name for each in space.shared + space.own])
    for i, name in enumerate(names):
        if i < len(space.shared):
            group[name] = ("chain", "draw"), values[..., i].copy()
        else:
            group[name] = ("chain", "draw", "series"), values[..., space.layout[i]]
    return group.assign_coords(series=_stored_labels(space.labels)) if space.own else group


def sample_stats(statistics: Mapping[str, Floats], is_one_block: bool) -> xr.Dataset:
    """Each is over (chain, draw). A step of several blocks has the share that was accepted."""
    flags = ("accepted", "failed") if is_one_block else ("failed",)
    columns = {name: each > 0 if name in flags else each for name, each in statistics.items()}
    variables = {name: (("chain", "draw"), each) for name, each in columns.items()}
    return xr.Dataset(variables, _draw_coords(statistics["lp"]))


class RowLayout:
    """How the cells of the data are stored, in the observed and in the predicted group alike.

    Each of the user's columns is a variable over `time`, or over (`series`, `time`). Where series
    have their own times, it is over `row`, with the series and the time as coordinates, so that
    its size stays linear. Replicate readings add a last dimension. A censored cell is stored as
    empty, and its bound is in a variable of its own, such as `y_below`.
    """

    def __init__(self, density: LogDensity) -> None:
        self._network = network_of(density.space.model)
        series = list(density.panel.series.values())
        times = np.concatenate([each.times for each in series])
        owners = np.repeat(np.arange(len(series)), [len(each.times) for each in series])
        labels = np.array(_stored_labels(density.space.labels))
        grid, steps = np.unique(times, return_inverse=True)

        self._places: Ints = np.arange(len(times))
        self._coords: dict[str, Any] = {}
        if density.panel.by is None:
            self._sizes = {"time": len(grid)}
            self._coords["time"] = grid
        elif len(series) * len(grid) <= _SPARSEST_GRID * len(times):
            self._sizes = {"series": len(series), "time": len(grid)}
            self._coords |= {"series": labels, "time": grid}
            self._places = owners * len(grid) + steps
        else:
            self._sizes = {"row": len(times)}
            self._coords |= {"series": ("row", labels[owners]), "time": ("row", times)}
        self._observed = self._variables(np.concatenate([each.rows for each in series]), ())

    def observed(self) -> xr.Dataset:
        return self._group(self._observed, {})

    def predicted(self, rows: Floats, coords: Mapping[str, Any]) -> xr.Dataset:
        """`rows` is over (chain, draw, every series' rows end to end, column)."""
        return self._group(self._variables(rows, ("chain", "draw")), coords)

    def _group(self, variables: dict[str, xr.Variable], coords: Mapping[str, Any]) -> xr.Dataset:
        """Counts are integers only if no cell is empty, since ArviZ needs both groups alike."""
        observations = self._network.own_observations
        is_count = {x: each.law.outcomes is COUNT for each in observations for x in each.columns}
        group = xr.Dataset(coords={**coords, **self._coords})
        for name, stored in zip(variables, stored_names(list(variables)), strict=True):
            variable = variables[name]
            if is_count.get(name) and (variable.notnull() & self._observed[name].notnull()).all():
                variable = variable.astype(np.int64)
            group[stored] = variable
        return group

    def _variables(self, rows: Floats, leading: tuple[str, ...]) -> dict[str, xr.Variable]:
        """One for each of the user's columns. The data also have one for each kind of bound."""
        network = self._network
        columns: dict[str, list[int]] = {}
        for i, (name, sign) in enumerate(
            zip(network.source_columns, network.censoring, strict=True)
        ):
            if not (sign and leading):
                suffix = "" if not sign else "_below" if "<" in sign else "_above"
                columns.setdefault(name + suffix, []).append(i)
        return {name: self._variable(name, rows[..., x], leading) for name, x in columns.items()}

    def _variable(self, name: str, cells: Floats, leading: tuple[str, ...]) -> xr.Variable:
        """`cells` is over (leading…, row, reading)."""
        *front, _, readings = cells.shape
        sizes = list(self._sizes.values())
        laid = np.full((*front, int(np.prod(sizes)), readings), np.nan)
        laid[..., self._places, :] = cells
        laid = laid.reshape(*front, *sizes, readings)
        if readings == 1:
            return xr.Variable([*leading, *self._sizes], laid[..., 0])
        return xr.Variable([*leading, *self._sizes, f"{stored_names([name])[0]}_reading"], laid)


def netcdf_bytes(posterior: Any) -> bytes:
    """The file of an InferenceData or a DataTree, made in memory.

    HDF5 can crash the process if a disk refuses one of its writes, so it is given no disk.
    """
    if hasattr(posterior, "children"):
        groups = {name: node.to_dataset() for name, node in posterior.children.items()}
    else:
        groups = {name: posterior[name] for name in posterior.groups()}
    file = io.BytesIO()
    xr.Dataset(attrs=posterior.attrs).to_netcdf(file, engine="h5netcdf")
    for name, group in groups.items():
        encoding = {variable: {"zlib": True} for variable in group.data_vars}
        group.to_netcdf(file, mode="a", group=name, engine="h5netcdf", encoding=encoding)
    return file.getvalue()


def _draw_coords(array: Floats) -> dict[str, Ints]:
    return {"chain": np.arange(array.shape[0]), "draw": np.arange(array.shape[1])}


def _stored_labels(labels: Sequence[Any]) -> list[Any]:
    if all(isinstance(label, int | np.integer) for label in labels):
        return list(labels)
    return [label_key(label) for label in labels]
