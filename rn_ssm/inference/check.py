"""`check`: how well a model predicts each row from the rows before it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rn_ssm.estimation.run import gathered, warn_of, within
from rn_ssm.filters.base import Filter
from rn_ssm.filters.methods import MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.formats.tables.binding import bind_data
from rn_ssm.formats.tables.series import Data, Series
from rn_ssm.inference.predictions import DRAWS, predicted_row
from rn_ssm.model.model import MAX_EVENTS, Model, limited, network_of
from rn_ssm.numerics.seeds import Random, Seed, generator
from rn_ssm.reports.tables import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Check:
    """One-step-ahead predictions beside the data.

    `cells` has a row for each cell that is not empty: the `observed` value, the predicted `mean`
    and `sd`, the `residual` in those sds, and the `pit`, which is the chance of a lower value, with
    ties split at random. Under a right model the PIT values are uniform and independent. `logliks`
    has each row's log-likelihood given the rows before; these are not leave-one-out terms.
    """

    def __init__(self, method: str, cells: pd.DataFrame, logliks: pd.Series) -> None:
        self.method, self.cells, self.logliks = method, cells, logliks

    def summary(self) -> pd.DataFrame:
        """For each column, figures that should be near 0, 1, 0 and 0.9, and a test of the PITs."""
        from scipy import stats  # slow to import

        def figures(cells: pd.DataFrame) -> dict[str, float]:
            residuals, pits = cells["residual"], cells["pit"]
            centred = (residuals - residuals.mean()).dropna().to_numpy()
            return {
                "cells": len(cells),
                "residual_mean": residuals.mean(),
                "residual_sd": residuals.std(),
                "autocorrelation": centred[1:] @ centred[:-1] / (centred @ centred or np.nan),
                "in_90%_band": pits.between(0.05, 0.95).mean(),
                "uniform_p": stats.kstest(pits, "uniform").pvalue,
            }

        columns = {name: figures(cells) for name, cells in self.cells.groupby(level=-1, sort=False)}
        return pd.DataFrame.from_dict(columns, orient="index").rename_axis("column")

    def plot(self, ax: Any = None) -> Figure:
        """Three panels: residuals over time, the PITs' distribution, and rows' likelihoods."""
        from rn_ssm.reports.fits import plot_check  # matplotlib is slow to import

        return plot_check(self.cells, self.logliks, self.method, ax)

    def _repr_html_(self) -> str:
        return html_table(self.summary(), f"One step ahead, by {self.method}")

    def __repr__(self) -> str:
        return self.summary().to_string(float_format="{:.3g}".format)


def check(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    seed: Seed = None,
    *,
    max_events: int = MAX_EVENTS,
) -> Check:
    """Compare each row with its prediction from the rows before, which takes 4,000 draws."""
    chosen = as_method(method)
    model, panel = bind_data(limited(model, max_events), data)
    rng = generator(seed)
    # Predictions have their own generator, so the likelihoods are those of `filter`.
    spare = rng.spawn(1)[0]
    cells, logliks, doubts = {}, {}, {}
    for label, engine in chosen.build_each(model, panel.series):
        with within(panel, label):
            found = _series(engine, panel.series[label], chosen.generator(rng), spare)
        cells[label], logliks[label], belief = found
        doubts[label] = engine.warnings(belief)
    warn_of(gathered(panel, doubts), chosen)
    if panel.by is None:
        return Check(str(chosen), cells[None], logliks[None])
    return Check(str(chosen), *(pd.concat(each, names=[panel.by]) for each in (cells, logliks)))


def _series(
    engine: Filter[Any], series: Series, own: Random, rng: Random
) -> tuple[pd.DataFrame, pd.Series, Any]:
    network = network_of(engine.model)
    belief = engine.start_series(Schedule.of(series), own)
    logliks, figures = [], []
    for (t0, t1, _), row in zip(
        Schedule.of(series).stops(network.start_time), series.rows, strict=True
    ):
        ahead = predicted_row(engine, engine.predict(belief, t0, t1, rng), t1, DRAWS, rng)
        below, ties = (ahead.draws < row).sum(axis=0), (ahead.draws == row).sum(axis=0)
        pit = (below + rng.random(len(ties)) * (ties + 1)) / (DRAWS + 1)
        figures.append([ahead.means, np.sqrt(ahead.variances), pit])
        belief, loglik = engine.take_stop(belief, t0, t1, row, own)
        logliks.append(loglik)

    index = pd.MultiIndex.from_product([series.times, network.columns], names=["time", "column"])
    mean, sd, pit = np.array(figures).swapaxes(0, 1).reshape(3, -1)
    cells = pd.DataFrame({"observed": series.rows.ravel(), "mean": mean, "sd": sd}, index)
    cells = cells.assign(
        residual=(cells["observed"] - mean) / cells["sd"].where(sd > 1e-9), pit=pit
    )
    rows = pd.Series(logliks, pd.Index(series.times, name="time"), name="loglik")
    return cells.dropna(subset="observed"), rows, belief
