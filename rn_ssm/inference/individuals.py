"""Snapshots beside fresh individuals from the model, for `check` and for a posterior's groups."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data.panel import Snapshot
from rn_ssm.data.readings import own_columns
from rn_ssm.estimation.posterior import stored_names
from rn_ssm.filters.snapshots.methods import solved
from rn_ssm.filters.snapshots.scores import BLOCK, Individuals, Scored, as_observed
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.model import bind
from rn_ssm.model.series import label_key
from rn_ssm.numerics.seeds import Random
from rn_ssm.process.observations import draw_rows, row_moments

# Of a larger snapshot, so many evenly spaced individuals are shown.
MOST_SHOWN = 50_000
_DATA_SETS = 40
_MOST_BARS = 60


def drawn_like(
    bound: BoundModel, time: float, snapshot: Snapshot, scored: Scored, rows: Ints, rng: Random
) -> Floats:
    """A fresh individual with the covariates of each of these rows, over (row, column)."""
    states = rng.choice(scored.states, len(rows), p=scored.masses / scored.masses.sum())
    return draw_rows(Individuals(bound, snapshot.covariates, rows), states, time, rng)


def predicted_moments(bound: BoundModel, time: float, snapshot: Snapshot, scored: Scored) -> Floats:
    """Over (mean or sd, row, column)."""
    states, kinds = as_observed(bound.network, scored.states)
    masses = np.bincount(kinds, scored.masses) / scored.masses.sum()
    count = len(snapshot.rows) if snapshot.covariates else 1
    parts = []
    for rows in np.array_split(np.arange(count), min(count, count * len(states) // BLOCK + 1)):
        own = Individuals(bound, snapshot.covariates, rows.repeat(len(states)))
        moments = row_moments(own, np.tile(states, (len(rows), 1)), time)
        means, variances = moments.reshape(2, len(rows), len(states), -1)
        mean = masses @ means
        parts.append([mean, np.sqrt(masses @ (variances + (means - mean[:, None]) ** 2))])
    return np.broadcast_to(np.concatenate(parts, axis=1), (2, *snapshot.rows.shape))


def bars(observed: Floats, predicted: Floats) -> tuple[Floats, Floats, Floats]:
    """The edges, and the individuals that were seen and that are expected between them."""
    read = observed[~np.isnan(observed)]
    low, high = np.quantile(predicted, [0.001, 0.999])
    low, high = min(low, read.min()), max(high, read.max())
    if (read == np.rint(read)).all():
        width = (high - low) // _MOST_BARS + 1
        edges = np.arange(np.floor(low) - 0.5, high + width, width)
    else:
        edges = np.histogram_bin_edges([low, high], _MOST_BARS)
    expected = np.histogram(predicted, edges)[0] * len(observed) / predicted.size
    return edges, np.histogram(read, edges)[0], expected


def posterior_groups(density: LogDensity, values: Floats, rng: Random) -> dict[str, xr.Dataset]:
    """The data and some predicted data sets, over `individual`. A censored cell is empty.

    `values` is over (chain, draw, free value).
    """
    space, panel = density.space, density.panel
    chains, draws, _ = values.shape
    kept = range(0, draws, -(-draws * chains // _DATA_SETS))
    observed, predicted, places = [], [], []
    for i, (label, series) in enumerate(panel.series.items()):
        shown = [each.each(MOST_SHOWN) for each in series.snapshots]
        for time, snapshot, rows in zip(series.times, series.snapshots, shown, strict=True):
            observed.append(snapshot.rows[rows])
            places += [(time, label_key(label))] * len(rows)
        sets = []
        for vector in values[:, kept].reshape(-1, values.shape[2]):
            model = space.model_at(vector, i)
            solution = solved(density.method.build(model), series, rng)
            parts = zip(series.times, series.snapshots, solution, shown, strict=True)
            sets.append(np.concatenate([drawn_like(bind(model), *part, rng) for part in parts]))
        predicted.append(np.reshape(sets, (chains, len(kept), *sets[0].shape)))
    index = pd.DataFrame(places, columns=["time", "series"])
    coords = {x: ("individual", index[x].tolist()) for x in index.columns[: 1 + bool(panel.by)]}
    names = stored_names(list(own_columns(space.network)))

    def group(rows: Floats, **leading: Any) -> xr.Dataset:
        variables = {}
        for name, cells in zip(names, np.moveaxis(rows, -1, 0), strict=False):
            kind = int if (cells == np.rint(cells)).all() else float
            variables[name] = [*leading, "individual"], cells.astype(kind)
        return xr.Dataset(variables, coords | leading)

    return {
        "observed_data": group(np.concatenate(observed)),
        "posterior_predictive": group(np.concatenate(predicted, 2), chain=range(chains), draw=kept),
    }
