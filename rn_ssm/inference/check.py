"""`check`: how well a model predicts each row from the rows before it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats
from rn_ssm.data.bind import bind_data
from rn_ssm.data.clock import Calendar
from rn_ssm.data.panel import Data, Series
from rn_ssm.estimation.choices import evidence_lines, merged_choices, methods_used
from rn_ssm.estimation.series_notes import reported, within
from rn_ssm.filters import driver
from rn_ssm.filters.base import Filter
from rn_ssm.filters.methods import MethodLike, as_method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.filters.snapshots.methods import for_snapshots, solved
from rn_ssm.findings import Finding, as_findings
from rn_ssm.inference.individuals import MOST_SHOWN, bars, drawn_like, predicted_moments
from rn_ssm.inference.predictions import predicted_row
from rn_ssm.model.model import MAX_EVENTS, Model, bind, limited, network_of
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import Random, Seed, generator
from rn_ssm.reports.tables import html_table
from rn_ssm.verify.choose import Job, Verifier

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 4000
# Each individual of a snapshot is ranked among draws of its own, so that the ranks are independent.
_DRAWS_EACH = 99
_NO_SPREAD = 1e-9


class Check:
    """One-step-ahead predictions beside the data.

    Attributes:
        cells: A row for each reading, by time and column: the `observed` value, the predicted
            `mean` and `sd`, the `residual` in those sds, and the `pit`, which is the chance of a
            lower value, with ties split at random. Under a right model the PIT values are uniform,
            and independent between times. A censored cell has its sign under `censored`, its bound
            as `observed`, no residual, and a PIT drawn from the part that the bound leaves.
            Snapshots have a further level, `individual`.
        logliks: Each row's log-likelihood given the rows before. These are not leave-one-out terms.
        method: The full name of the method, or of what `auto` chose.
        choices: Under `auto`, the `method` and its `evidence`.
        warnings: The text of any FilterWarning, about the data or about the run.
    """

    def __init__(
        self,
        method: str,
        cells: pd.DataFrame,
        logliks: pd.Series,
        warnings: list[str],
        calendar: Calendar | None,
        choices: Sequence[Mapping[str, Any]],
        histograms: Mapping[tuple[str, str], Any],
    ) -> None:
        self.method = methods_used(method, choices)
        self.choices = merged_choices(choices)
        self._evidence = evidence_lines(choices)
        self.cells = cells
        self.logliks = logliks
        self.warnings = warnings
        self._calendar = calendar
        self._histograms = histograms

    def summary(self) -> pd.DataFrame:
        """For each column, figures that should be near 0, 1, 0 and 0.9, and a test of the PITs."""
        columns = {name: _figures(x) for name, x in self.cells.groupby(level=-1, sort=False)}
        return pd.DataFrame.from_dict(columns, orient="index").rename_axis("column")

    def plot(self, ax: Any = None) -> Figure:
        """Three panels: residuals over time, the PITs' distribution, and rows' likelihoods.

        For snapshots, it lays the model over the histogram of each group, time and column.
        """
        from rn_ssm.reports import bands, fits, histograms  # matplotlib is slow to import

        if self._histograms:
            return histograms.plot_histograms(self._histograms, self.method, ax)
        dates = None if self._calendar is None else self._calendar.dates
        return fits.plot_check(self.cells, self.logliks, bands.Backdrop(self.method, (), dates), ax)

    def _repr_html_(self) -> str:
        title = "Each individual" if self._histograms else "One step ahead"
        return html_table(self.summary(), f"{title}, by {self.method}", *self._evidence)

    def __repr__(self) -> str:
        return "\n".join([*self._evidence, self.summary().to_string(float_format="{:.3g}".format)])


def check(
    model: Model,
    data: Data,
    method: MethodLike = "auto",
    seed: Seed = None,
    *,
    max_events: int = MAX_EVENTS,
) -> Check:
    """Compare each row with its prediction from the rows before, which takes 4,000 draws.

    This is the prequential check of Dawid (1984), with the randomised probability integral
    transform (PIT) for counts.

    Args:
        model: With the values to check, such as a fit's.
        data: As for `filter`.
        method: As for `filter`.
        seed: Makes the result repeatable.
        max_events: The most events on one simulated path between two rows.
    """
    chosen = as_method(method)
    model, panel = bind_data(limited(model, max_events), data, takes_snapshots=True)
    rng = generator(chosen.seed(seed))
    chosen, evidence = for_snapshots(chosen, panel, network_of(model))
    # Predictions have their own generator, so the likelihoods are those of `filter`.
    draws_rng = rng.spawn(1)[0]
    cells = {}
    logliks = {}
    findings = []
    choices: list[Mapping[str, Any]] = [evidence] if evidence else []
    histograms: dict[tuple[str, str], Any] = {}
    verifier = Verifier(chosen, panel.series.values(), rng) if chosen.is_auto else None
    for label, series in panel.series.items():
        own = model.for_series(label)
        with within(panel, label):
            answer = verifier(Job(own, Schedule.of(series))) if verifier else None
            used = answer.plan.averaged(1) if answer else chosen
            job = used.build(own), series, used.generator(rng), draws_rng
            if series.snapshots:
                *found, samples = _checked_snapshots(*job)
                group = "" if label is None else f"{label}, "
                histograms |= {(f"{group}time {t:g}", x): y for (t, x), y in samples.items()}
            else:
                found = [*_checked(*job)]
        cells[label], logliks[label], doubts = found
        findings += as_findings(answer.findings if answer else doubts, label)
        choices += [answer.choices | {"method": str(used)}] if answer else []
    warnings = reported(panel, findings, chosen)
    rest = warnings, panel.calendar, choices, histograms
    if panel.by is None:
        return Check(str(chosen), cells[None], logliks[None], *rest)
    every_cell, every_loglik = (pd.concat(each, names=[panel.by]) for each in (cells, logliks))
    return Check(str(chosen), every_cell, every_loglik, *rest)


def _checked(
    engine: Filter[Any], series: Series, rng: Random, draws_rng: Random
) -> tuple[pd.DataFrame, pd.Series, list[Finding]]:
    """One series' cells, its rows' log-likelihoods, and the filter's findings."""
    bound = bind(engine.model)
    network = bound.network
    schedule = Schedule.of(series)
    places = {stop: r for r, stop in enumerate(schedule.wanted)}
    logliks = np.zeros(len(places))
    figures = np.full((3, *series.rows.shape), np.nan)
    for stop, step in enumerate(driver.steps(engine, schedule, rng)):
        if step.row is None or np.isnan(step.row).all():
            continue
        own_rng = draws_rng if engine.is_random else rng
        prediction = driver.predicted(engine, step.before, step.t0, step.t1, own_rng)
        joint = driver.distribution_at(engine, prediction, step.t1)
        ahead = predicted_row(bound, joint, step.t1, _DRAWS, draws_rng)
        pits = _pits(ahead.draws, step.row, network.censoring, draws_rng)
        figures[:, places[stop]] = ahead.means, np.sqrt(ahead.variances), pits
        logliks[places[stop]] = step.loglik

    count = len(series.times)
    index = pd.MultiIndex.from_arrays(
        [np.repeat(series.times, len(network.columns)), np.tile(network.source_columns, count)],
        names=["time", "column"],
    )
    rows = pd.Series(logliks, pd.Index(series.times, name="time"), name="loglik")
    cells = _cells(network, index, series.rows, figures)
    return cells, rows, as_findings(engine.warnings(step.after))


def _checked_snapshots(
    engine: Filter[Any], series: Series, rng: Random, draws_rng: Random
) -> tuple[Any, ...]:
    """The same for a group of snapshots; and then the bars of each time and column."""
    bound = bind(engine.model)
    network = bound.network
    solution = solved(engine, series, rng)
    tables, histograms = {}, {}
    for time, snapshot, scored in zip(series.times, series.snapshots, solution, strict=True):
        shown = snapshot.each(MOST_SHOWN)
        rows = snapshot.rows[shown]
        draws = drawn_like(bound, time, snapshot, scored, np.tile(shown, _DRAWS_EACH), draws_rng)
        signs = network.censoring * len(rows)
        pits = _pits(draws.reshape(_DRAWS_EACH, -1), rows.ravel(), signs, draws_rng)
        moments = predicted_moments(bound, time, snapshot, scored)[:, shown]
        levels = range(len(rows)), network.source_columns
        index = pd.MultiIndex.from_product(levels, names=["individual", "column"])
        tables[time] = _cells(network, index, rows, np.array([*moments, pits.reshape(rows.shape)]))
        for i, name in enumerate(network.columns[: network.own_columns]):
            # A censored individual is among those that the model expects, but is in no bar.
            is_own = np.array(network.source_columns) == name
            is_read = ~np.isnan(rows[:, is_own]).all(axis=1)
            if not np.isnan(rows[:, i]).all():
                expected = draws[np.tile(is_read, _DRAWS_EACH), i]
                histograms[time, name] = bars(rows[is_read, i], expected)
    logliks = pd.Series([x.loglik for x in solution], pd.Index(tables, name="time"), name="loglik")
    return pd.concat(tables, names=["time"]), logliks, [], histograms


def _cells(network: Network, index: pd.Index, rows: Floats, figures: Floats) -> pd.DataFrame:
    """`figures` is over (mean, sd or PIT, row, column)."""
    mean, sd, pit = figures.reshape(3, -1)
    cells = pd.DataFrame({"observed": rows.ravel(), "mean": mean, "sd": sd}, index)
    cells["residual"] = (rows.ravel() - mean) / np.where(sd > _NO_SPREAD, sd, np.nan)
    cells["pit"] = pit
    if any(network.censoring):
        signs = np.tile([sign or "" for sign in network.censoring], len(rows))
        cells["censored"] = signs
        cells.loc[signs != "", "residual"] = np.nan
    return cells.dropna(subset="observed")


def _pits(draws: Floats, row: Floats, signs: Sequence[str | None], rng: Random) -> Floats:
    """For each cell, a rank that is uniform among those which its reading allows."""
    below = (draws < row).sum(axis=0)
    up_to = (draws <= row).sum(axis=0)
    none = np.zeros(len(row))
    every = np.full(len(row), len(draws))
    ranks = {
        None: (below, up_to),
        "<": (none, below),
        "<=": (none, up_to),
        ">": (up_to, every),
        ">=": (below, every),
    }
    lowest, highest = np.transpose([[end[i] for end in ranks[x]] for i, x in enumerate(signs)])
    return (lowest + rng.random(len(row)) * (highest - lowest + 1)) / (len(draws) + 1)


def _figures(cells: pd.DataFrame) -> dict[str, float]:
    """The summary of one column. Replicates share a state, so the tests take one of each time."""
    from scipy import stats  # slow to import

    firsts = cells[~cells.index.duplicated()]
    centred = (firsts["residual"] - firsts["residual"].mean()).dropna().to_numpy()
    figures = {
        "cells": len(cells),
        "residual_mean": cells["residual"].mean(),
        "residual_sd": cells["residual"].std(),
        "autocorrelation": centred[1:] @ centred[:-1] / (centred @ centred or np.nan),
        "in_90%_band": cells["pit"].between(0.05, 0.95).mean(),
        "uniform_p": stats.kstest(firsts["pit"], "uniform").pvalue,
    }
    if "individual" in cells.index.names:
        del figures["autocorrelation"]  # individuals have no order
    return figures
