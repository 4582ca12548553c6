"""What the experiments share: studies over a grid of the noise V and the gap Δ between rows."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import pyplot
from pages import publish

import rn_ssm as rn
from rn_ssm.reports.style import method_line, plain_log_ticks

# The paper scores the estimates between the rows too.
STEP = 0.02


class Lab(NamedTuple):
    quick: bool
    paths: int
    folder: Path
    page: Path | None

    def table(self, name, rows):
        publish(name, rows, self.page)

    def save(self, name, figure):
        figure.savefig(self.folder / f"{name}.png", dpi=90)
        pyplot.close(figure)

    def times(self, end, step):
        end = end / 10 if self.quick else end
        return step * np.arange(1, int(end / step + 1e-9) + 1)


def panels(rows, columns, height=3.4, **options):
    return pyplot.subplots(rows, columns, figsize=(10, height), layout="constrained", **options)


def sweep(lab, model, truth, end, points, methods, dense=True):
    """The runs at each (V, Δ), over (V, Δ, replicate, method). Each point has its own paths."""
    runs = {}
    for V, gap in points:
        runs[V, gap] = rn.study(
            model.with_params(V=V), lab.times(end, gap), methods, lab.paths,
            seed=round(100 * (V + gap)), workers=1 if lab.quick else -1,
            at=lab.times(end, STEP) if dense else None, truth=truth.with_params(V=V),
            reference=None,
        ).runs  # fmt: skip
    return pd.concat(runs, names=["V", "Δ"])


def scores(runs, name):
    """A column for each method. A failed run would bias the means, so it stops the script."""
    if runs["failure"].notna().any():
        raise SystemExit(f"A filter failed: {runs['failure'].dropna().iloc[0]}")
    return runs[name].unstack("method")[runs.index.unique("method")]


def with_errors(table):
    """The mean and its standard error at each point, as two tables."""
    points = table.groupby(level=["V", "Δ"], sort=False)
    return points.mean(), points.sem()


def plus_minus(mean, error):
    digits = max(1 - math.floor(math.log10(error)), 0) if error > 0 else 0
    return f"{mean:,.{digits}f} ± {error:,.{digits}f}"


def as_rows(table, points):
    means, errors = with_errors(table)
    return [
        {"V": f"{V:,}", "Δ": gap}
        | {x: plus_minus(means.loc[(V, gap), x], errors.loc[(V, gap), x]) for x in table}
        for V, gap in points
    ]


def draw(panel, table, points, label, log=False):
    """Each column against whichever of V and Δ varies, with bars of one standard error."""
    means, errors = (each.loc[points] for each in with_errors(table))
    varied, fixed = ("V", "Δ") if points[0][0] != points[1][0] else ("Δ", "V")
    along = means.index.get_level_values(varied)
    for name in table:
        style = method_line(name.split()[-1])
        if means[name].isna().any():
            style |= {"linestyle": "none", "markerfacecolor": "none"}
        style["markersize"] = 3 if means[name].notna().all() else 8
        panel.errorbar(along, means[name], errors[name], marker="o", label=name, **style)
    title = f"{fixed} = {means.index.get_level_values(fixed)[0]:,g}"
    words = {"V": "noise variance V", "Δ": "time between rows Δ"}
    panel.set(xlabel=words[varied], ylabel=label, title=title)
    if log:
        panel.set_yscale("log")
        plain_log_ticks(panel.yaxis)
