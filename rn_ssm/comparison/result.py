"""The result of `compare` and `study`."""

from __future__ import annotations

import collections
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.comparison.trials import NO_DATA, Trial
from rn_ssm.comparison.verdict import (
    ADEQUATE_ERROR,
    OwnErrors,
    cheapest,
    judgement,
    misses_likelihood,
    recommendation,
    sentence,
)
from rn_ssm.errors import InputError, suggest
from rn_ssm.filters.methods import Method
from rn_ssm.model.model import Model
from rn_ssm.reports import arviz_calls
from rn_ssm.reports.tables import html_table

if TYPE_CHECKING:
    from arviz import InferenceData
    from matplotlib.figure import Figure

_SCORES = ("error", "loglik", "loglik_error", "seconds", "mse_mode", "mse_mean", "coverage")
_PAIRED = ("mse_mode", "mse_mean", "error")
_CHAINS = 4
_DRAWS = 500


class Comparison:
    """Accuracy and run time, by method.

    `runs` has every run's scores, with the text of its `failure` or `warning`. `reference` names
    the reference with its own error, and `verdict` says in words which methods are adequate.
    `recommended` is the cheapest of those, and `warnings` has the findings about the data.
    """

    def __init__(
        self,
        model: Model,
        methods: Sequence[Method],
        trials: Sequence[Trial],
        seed: int,
        warnings: Sequence[str] = (),
    ) -> None:
        self.seed = seed
        self.warnings = list(warnings)
        self._model = model
        self._methods = list(map(str, methods))
        self._is_random = np.array([each.is_random for each in methods])
        index = pd.MultiIndex.from_product([range(len(trials)), self._methods])
        records = pd.DataFrame([trials[i]["runs"][name] for i, name in index], index)
        scores = [name for name in _SCORES if name in records or name == "seconds"]
        self.runs = records.reindex(columns=[*scores, "failure", "warning"])
        self.runs.index.names = ["replicate", "method"]
        self._scores = {x: self.runs[x].to_numpy(float).reshape(len(trials), -1) for x in scores}

        has_collapsed = np.array(["warning" in (each["reference"] or {}) for each in trials])
        judges = [each for each in trials if each["reference"]]
        references = [each["reference"] for each in judges]
        # Where the reference is sound on some replicates, only those are judged by it.
        if 0 < has_collapsed.sum() < len(references):
            judges = [each for each in judges if "warning" not in each["reference"]]
            for name in self._scores.keys() & {"error", "loglik_error"}:
                self._scores[name] = np.where(has_collapsed[:, None], np.nan, self._scores[name])
        self._own_errors = OwnErrors(
            _rms([each["reference"]["error"] for each in judges]),
            _rms([each["reference"]["loglik_error"] for each in judges]),
            has_collapsed.sum() / max(len(references), 1),
        )
        self._yardstick = _rms([x["yardstick"] for x in judges if x["yardstick"] is not None])
        self.reference = _describe(references, len(trials), self._own_errors)

        # A path that explodes is no fault of the methods, unless there is nothing else to tell.
        has_no_data = self.runs["failure"].astype(str).str.startswith(NO_DATA).fillna(False)
        self._judged_runs = self.runs
        if has_no_data.any() and not has_no_data.all():
            self._judged_runs = self.runs[~has_no_data]
            count = has_no_data.sum() // len(methods)
            reason = self.runs["failure"][has_no_data].iloc[0]
            self.reference += f" {count} replicates are left out. {reason}"

    def summary(self) -> pd.DataFrame:
        """A row for each method, with figures over the runs that did not fail.

        `error` is the root mean square error of the means, in reference sds. `loglik_bias` and
        `loglik_sd` describe the log-likelihood's error. `seconds` is the geometric mean on one
        thread, and `worth` the number of bootstrap particles that has the same error. A study adds
        the mean squared errors against the truth, and the coverage of 90% bands.
        """
        figures = self._figures(np.ones((1, len(self._scores["seconds"]))))
        index = pd.Index(self._methods, name="method")
        table = pd.DataFrame({name: values[0] for name, values in figures.items()}, index)
        for name, column in (("failures", "failure"), ("warnings", "warning")):
            table[name] = self._judged_runs[column].notna().groupby(level="method").sum()
        if "error" in table:
            floor = self._own_errors.mean**2
            squared = (table["error"] ** 2 - floor).clip(floor)
            table["worth"] = (self._yardstick**2 / squared).mask(self._is_random)
        table["verdict"] = [judgement(row, self._own_errors) for _, row in table.iterrows()]
        return table

    @property
    def verdict(self) -> str:
        """A line for each method, and then a recommendation."""
        summary = self.summary()
        rows = summary.iterrows()
        lines = [
            sentence(name, row, self._judged_runs.xs(name, level="method")) for name, row in rows
        ]
        return "\n".join([*lines, recommendation(summary)])

    @property
    def recommended(self) -> str | None:
        """The label of the cheapest adequate method, or None if there is none."""
        return cheapest(self.summary(), "adequate")

    def intervals(self) -> pd.DataFrame:
        """ArviZ's summary of each figure: its mean, standard error and 95% interval.

        A figure that ends in `_difference` is paired: a method's score less the first method's,
        on the same data.
        """
        return arviz_calls.intervals(self._draws)

    def to_inference_data(self) -> InferenceData:
        """`posterior` has the figures' Bayesian bootstrap, and `observed_data` the runs.

        The methods' dimension is called `filter`, because `method` is an argument of `sel`.
        """
        runs = self.runs.assign(failed=self.runs["failure"].notna())[[*self._scores, "failed"]]
        observed = runs.to_xarray().rename(method="filter").reindex(filter=self._methods)
        attrs = {"model": str(self._model), "seed": str(self.seed), "reference": self.reference}
        groups = {"posterior": self._draws.copy(), "observed_data": observed}
        return arviz_calls.inference_data(groups, attrs | {"format_version": 1})

    def plot(self, kind: str = "cost", figure: str | None = None, ax: Any = None) -> Figure:
        """A figure against run time; or with `kind="forest"`, its intervals.

        Args:
            kind: 'cost' or 'forest'. In the first, a hollow point misses on the likelihood.
            figure: A column of `summary`. By default it is `error` if there is a reference, and
                otherwise `mse_mean`.
            ax: A matplotlib Axes to draw on.
        """
        from rn_ssm.reports import costs  # matplotlib is slow to import

        if kind not in ("cost", "forest"):
            raise InputError(f"kind must be 'cost' or 'forest', not {kind!r}.")
        summary = self.summary()
        known = [str(x) for x in self._draws if kind == "forest" or x in summary]
        figure = figure or next((x for x in ("error", "mse_mean") if x in known), "seconds")
        if figure not in known:
            raise InputError(f"There is no figure {figure!r}.{suggest(figure, known)}")
        if self._draws[figure].isnull().all():
            raise InputError(f"There is nothing to plot.\n{self.verdict}")
        if kind == "forest":
            return costs.plot_forest(self.intervals(), figure, ax)
        limit = ADEQUATE_ERROR if figure == "error" else None
        return costs.plot_cost(self._marked_summary(), self.intervals(), figure, limit, ax)

    def _marked_summary(self) -> pd.DataFrame:
        summary = self.summary()
        misses = [misses_likelihood(row, self._own_errors) for _, row in summary.iterrows()]
        return summary.assign(misses_likelihood=misses)

    @functools.cached_property
    def _draws(self) -> xr.Dataset:
        """Every method gets the same random weights on the replicates, which pairs them."""
        shape = _CHAINS * _DRAWS, len(self._scores["seconds"])
        weights = np.random.default_rng(self.seed).exponential(size=shape)
        figures = self._figures(weights)
        for name in (each for each in _PAIRED if each in self._scores):
            scores = self._scores[name]
            figures[f"{name}_difference"] = _mean(weights, scores - scores[:, :1])
        coords = {"chain": range(_CHAINS), "draw": range(_DRAWS), "filter": self._methods}
        arrays = {x: (list(coords), y.reshape(_CHAINS, _DRAWS, -1)) for x, y in figures.items()}
        return xr.Dataset(arrays, coords)

    def _figures(self, weights: Floats) -> dict[str, Floats]:
        """Each figure over (row of weights, method)."""
        scores = self._scores
        figures = {}
        if "error" in scores:
            errors = scores["loglik_error"]
            known = pd.DataFrame(errors).count().to_numpy()
            # Measured from one of them, so that equal errors have a scatter of exactly 0.
            offsets = errors - pd.DataFrame(errors).max().to_numpy()
            variance = (_mean(weights, offsets**2) - _mean(weights, offsets) ** 2).clip(0)
            figures["error"] = np.sqrt(_mean(weights, scores["error"] ** 2))
            figures["loglik_bias"] = _mean(weights, errors)
            figures["loglik_sd"] = np.sqrt(
                variance * known / np.where(known > 1, known - 1, np.nan)
            )
        figures["seconds"] = np.exp(_mean(weights, np.log(scores["seconds"])))
        for name in ("mse_mode", "mse_mean", "coverage"):
            if name in scores:
                figures[name] = _mean(weights, scores[name])
        return figures

    def _repr_html_(self) -> str:
        return html_table(
            self.summary(), *self.warnings, self.reference, *self.verdict.splitlines()
        )

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format="{:.4g}".format, na_rep="")
        return "\n".join([table, "", *self.warnings, self.reference, self.verdict])


def _mean(weights: Floats, scores: Floats) -> Floats:
    totals = weights @ ~np.isnan(scores)
    return weights @ np.nan_to_num(scores) / np.where(totals > 0, totals, np.nan)


def _rms(values: Sequence[float]) -> float:
    return float(np.sqrt(np.mean(np.square(values)))) if values else np.nan


def _describe(references: list[dict[str, Any]], count: int, own: OwnErrors) -> str:
    if not references:
        return "There is no reference. To have one, whatever it costs, pass reference='bridge:N'."
    used = collections.Counter(each["method"] for each in references)
    parts = [
        name if times == count else f"{name} in {times} of {count} replicates"
        for name, times in used.most_common()
    ]
    text = f"The reference is {', '.join(parts)}."
    warnings = [each["warning"] for each in references if "warning" in each]
    if own.collapsed_share == 1:
        return f"{text} It has collapsed, so it can judge nothing. {warnings[0]}"
    text += (
        f" Its own error is {own.mean:.2g} sds in the means, and {own.loglik:.2g} in the "
        "log-likelihood."
    )
    if warnings:
        text += f" It collapsed in {len(warnings)} replicates, which are not judged. {warnings[0]}"
    return text
