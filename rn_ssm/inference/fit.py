"""`fit`: maximum likelihood."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rn_ssm.data.panel import Data
from rn_ssm.errors import InputError, suggest, whole_number
from rn_ssm.estimation.choices import evidence_lines
from rn_ssm.estimation.series_notes import reported, warn_of
from rn_ssm.filters.methods import MethodLike
from rn_ssm.findings import as_findings
from rn_ssm.inference.criteria import criteria
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.formulas import Quantity
from rn_ssm.inference.optimise.intervals import TUNING
from rn_ssm.inference.optimise.maximum import Maximum
from rn_ssm.inference.optimise.noisy import NoisyMaximum
from rn_ssm.inference.optimise.population import fit_population
from rn_ssm.inference.optimise.search import Search
from rn_ssm.inference.optimise.smooth import SmoothMaximum
from rn_ssm.inference.optimise.snapshots import snapshots_maximum
from rn_ssm.inference.optimise.verified import verified_maximum
from rn_ssm.inference.parameters import free_names
from rn_ssm.jobs import Workers
from rn_ssm.model.model import Model, bind, limited, network_of, with_fractional_starts
from rn_ssm.model.series import label_key
from rn_ssm.numerics.seeds import Seed, generator, seed_number
from rn_ssm.reports.tables import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Estimates are rounded to this many digits, so that a whole count comes out whole.
_DIGITS = 13
_ZERO = 1e-100
_COLUMNS = ["estimate", "se", "low", "high"]


class Fit:
    """A maximum-likelihood fit.

    Attributes:
        params: Each free name's estimate. For a name that is `per series`, it is a dict by label.
        se: The standard errors, in the same form. One is infinite if its name cannot be identified.
            Small ones are NaN if the filter diverges. All are NaN under a named random
            method, where `interval` takes their place.
        model: The model with the estimates as its values.
        loglik: The maximum.
        loglik_se: Its Monte Carlo error, which is 0 for a deterministic method.
        aic: 2 k − 2 `loglik`, for k fitted values. Each series' own count, and a prior's do not.
        bic: k log(n) − 2 `loglik`, for n readings.
        peaks: A row for each separate peak within 1.92 of the maximum, highest first, with its
            log-likelihood and its values.
        traces: Under a random method, the log-likelihood and the values over (search, pass).
        method: The full name of the method that was named, or that `auto` chose.
        choices: Under `auto`, that `method` and the `evidence` for it.
        warnings: The text of any FilterWarning.
    """

    def __init__(self, model: Model, maximum: Maximum, hyperparameters: list[str]) -> None:
        self._maximum = maximum
        self._space = space = maximum.density.space
        self.choices = dict(maximum.choices or maximum.density.choices)
        self.method = self.choices.get("method", str(maximum.density.method))
        self.loglik = maximum.loglik
        self.loglik_se = maximum.loglik_se
        self.aic, self.bic = criteria(maximum)
        self.traces = maximum.traces
        findings = maximum.findings + as_findings(maximum.warnings)
        self.warnings = reported(maximum.density.panel, findings, self.method, stacklevel=4)

        values = np.array([float(f"{x:.{_DIGITS}g}") for x in space.values(maximum.point)])
        values[np.abs(values) < _ZERO] = 0
        self.params: dict[str, Any] = space.by_name(values)
        self.se: dict[str, Any] = space.by_name(maximum.errors)
        numbers = pd.RangeIndex(1, len(maximum.peaks) + 1, name="peak")
        rows = [[each.loglik, *space.values(each.point)] for each in maximum.peaks]
        self.peaks = pd.DataFrame(rows, numbers, ["log-likelihood", *space.names])
        names = space.names
        columns = np.array([values, maximum.errors, *maximum.ends])
        if hyperparameters and space.own:
            population = fit_population(maximum, hyperparameters)
            self.params |= zip(hyperparameters, population[0].tolist(), strict=True)
            self.se |= zip(hyperparameters, population[1].tolist(), strict=True)
            names, columns = hyperparameters + names, np.hstack([population, columns])
        self._table = pd.DataFrame(columns.T, pd.Index(names, name="name"), _COLUMNS)

        self.model = model.with_params(**self.params)
        try:
            for label in space.labels:
                bind(self.model.for_series(label))
        except InputError:  # no one value makes every start whole
            self.model = with_fractional_starts(self.model, list(self.params))

    def summary(self, formulas: Sequence[str] = ()) -> pd.DataFrame:
        """Estimates, standard errors and 95% intervals, with a row such as "k[London]" by series.

        An interval is Wald's, on the unbounded scale, or comes from the profile where the value is
        poorly determined or lies on a ridge, and then spans all of `peaks`. An end that was not
        found is NaN.

        Args:
            formulas: Of parameters, such as "k / off", for further rows with profile intervals.
                One that differs between series has rows such as "(k / off)[MYC]".
        """
        table = self._table.copy()
        for text in [formulas] if isinstance(formulas, str) else formulas:
            quantity = Quantity(self._space, text)
            if not quantity.is_by_series:
                table.loc[text] = quantity.figures(self._maximum, 0)
                continue
            for i, label in enumerate(self._space.labels):
                figures = [np.nan] * len(_COLUMNS)
                if not np.isnan(self._maximum.point[self._space.layout[:, i]]).any():
                    figures = quantity.figures(self._maximum, i)
                table.loc[f"({text})[{label}]"] = figures
        return table

    def interval(self, name: str) -> tuple[float, float]:
        """The 95% profile-likelihood interval. An end is NaN if it is more than tenfold away.

        Under a random method it allows for the Monte Carlo error, and takes some 30 searches.

        Args:
            name: A row of `summary`, or a formula such as "k / off" or "(k / off)[MYC]".
        """
        if re.fullmatch(r"\w+(\[[^\]]*\])*", str(name)) and not self._is_derived(name):
            low, high = self._maximum.interval(self._place(name)).tolist()
            return low, high
        match = re.fullmatch(r"\((.*)\)\[(.*)\]", str(name))
        text, label = match.groups() if match else (str(name), None)
        quantity = Quantity(self._space, text)
        labels = list(map(label_key, self._space.labels))
        if (match or quantity.is_by_series) and label not in labels:
            raise InputError(f"Name one of the series, as in '({text})[{labels[0]}]'.")
        *_, low, high = quantity.figures(self._maximum, labels.index(label) if label else 0)
        return low, high

    def profile(self, name: str, values: ArrayLike | None = None) -> pd.Series:
        """The highest log-likelihood at each of some values of one name, with the rest refitted.

        Args:
            name: A row of `summary`.
            values: By default, values that reach across the 95% interval and somewhat beyond.

        Returns:
            The log-likelihoods by value. The interval is where they are above
            `attrs["threshold"]`, which is 1.92 below the maximum, or more if they are noisy.
        """
        return self._profile(name, values)[0]

    def plot(
        self, names: Sequence[str] | None = None, ax: Any = None, kind: str | None = None
    ) -> Figure:
        """Profile likelihoods with the line that bounds their 95% intervals, or searches' traces.

        Args:
            names: Rows of `summary`. By default, all.
            ax: One matplotlib Axes for each panel.
            kind: "profiles", or "traces", which is the default under a random method.
        """
        from rn_ssm.reports import fits  # matplotlib is slow to import

        every, indexing = self._space.names, self._space.network.indexing
        given = [names] if isinstance(names, str) else names or every
        chosen = [x for name in given for x in indexing.among(name, every)]
        places = [self._place(name) for name in chosen]
        if kind in (None, "traces") and self.traces is not None:
            return fits.plot_searches(self.traces.iloc[:, [0, *(i + 1 for i in places)]], ax)
        if kind not in (None, "profiles"):
            raise InputError("kind must be 'profiles', or else 'traces' for a random method.")
        return fits.plot_profiles([self._profile(name, None) for name in chosen], self.method, ax)

    def _profile(self, name: str, values: ArrayLike | None) -> tuple[pd.Series, pd.Series | None]:
        """The profile by value, and the smooth curve through it if it is noisy."""
        i = self._place(name)
        bijector = self._space.parameters[i].bijector
        if values is None:
            found = self._maximum.profile(i, None)
            wanted = bijector.value(found.coordinates)
        else:
            wanted = np.unique(np.asarray(values, dtype=float))
            coordinates = np.array([bijector.coordinate(value) for value in wanted])
            is_inside = np.isclose(bijector.value(coordinates), wanted, rtol=1e-9, atol=1e-12)
            if not (len(wanted) and is_inside.all()):
                raise InputError(f"The values for a profile must lie inside the range of {name!r}.")
            found = self._maximum.profile(i, coordinates)
        slack = TUNING.higher if self.traces is None else 1 + 4 * self.loglik_se
        if found.heights.max() > self.loglik + slack:
            warning = f"The profile of {name!r} rises above the fit. Fit again with more starts."
            warn_of([warning], self.method, stacklevel=4)
        profile = pd.Series(found.heights, pd.Index(wanted, name=name), name="loglik")
        profile.attrs["threshold"] = found.threshold
        if found.smoothed is None:
            return profile, None
        return profile, pd.Series(found.smoothed[1], bijector.value(found.smoothed[0]))

    def _is_derived(self, name: str) -> bool:
        """Whether the model defines it by fitted values, as in `size = k / off`."""
        return name in self._space.network.dependents(self.params) - self.params.keys()

    def _place(self, name: str) -> int:
        names = self._space.names
        name = self._space.network.indexing.spelt(name)
        if name in names:
            return names.index(name)
        if name in self._table.index:
            raise InputError(f"{name!r} is not in the likelihood, so it has no profile.")
        if name in self.params:
            example = next(each for each in names if each.startswith(f"{name}["))
            raise InputError(f"{name!r} has a value for each series. Name one, as in {example!r}.")
        raise InputError(f"{name!r} was not fitted.{suggest(str(name), names)}")

    def _shown(self) -> pd.DataFrame:
        return self._table if self.traces is None else self._table[["estimate"]]

    def _repr_html_(self) -> str:
        return html_table(self._shown(), *self._headlines(), *self.warnings)

    def __repr__(self) -> str:
        tables = [self._shown(), self.peaks] if len(self.peaks) > 1 else [self._shown()]
        texts = [each.to_string(float_format="{:.5g}".format) for each in tables]
        return "\n".join([*self._headlines(), *texts])

    def _headlines(self) -> list[str]:
        height = f"{self.loglik:.4f}"
        if self.loglik_se > 0:
            height = f"{self.loglik:.2f} ± {self.loglik_se:.2f}"
        return [f"{self.method}: maximum log-likelihood {height}", *evidence_lines([self.choices])]


def fit(
    model: Model,
    data: Data,
    method: MethodLike = "auto",
    free: Sequence[str] | None = None,
    *,
    starts: int = 5,
    seed: Seed = 0,
    workers: int | None = None,
    max_events: int = 1_000_000,
) -> Fit:
    """Maximise the likelihood.

    Priors only bound the search and scatter its starts. A hierarchical prior's own parameters are
    estimated afterwards, from the series' estimates.

    Args:
        model: Its values are where the first search starts.
        data: As for `filter`. Series share the values that are not `per series`. Groups of
            snapshots that share none are separate fits, and one that fails is NaN.
        method: 'auto' verifies that the estimates are within 0.2 standard errors of the exact
            likelihood's, and the intervals' widths within 15%. A named method is not checked. If
            deterministic it is maximised by BFGS, 'bootstrap:N' and 'block:N' by iterated
            filtering, and any other by an evolution strategy.
        free: The names of parameters, or of species for their starting counts. By default they
            are the parameters that have priors.
        starts: How many searches to make.
        seed: It scatters the starts, and drives a random method.
        workers: Processes for a random method's searches, or for separate fits. None is every
            core, for long work.
        max_events: A path that needs more between two rows has no likelihood.

    Returns:
        The estimates, with their errors, intervals and profiles.

    Raises:
        InputError: For a bad model, data or argument.
        FilterError: If no start has a likelihood, or 'auto' cannot verify one within its
            budget. A doubtful result comes with a FilterWarning.
    """
    count = whole_number(starts, "starts")
    pool = Workers(workers)
    network = network_of(model)
    names = free_names(network, free)
    hyper = [name for name in names if name in network.hyperparameters]
    filtered = [name for name in names if name not in hyper]
    density = LogDensity.of(limited(model, max_events), data, method, filtered)
    maximum: Maximum
    if density.method.is_auto:
        maximum = verified_maximum(density, count, generator(density.method.seed(seed)), pool)
    elif density.panel.has_snapshots:
        maximum = snapshots_maximum(density, count, seed_number(seed), pool, may_separate=not hyper)
    elif density.is_random:
        maximum = NoisyMaximum(density, count, seed_number(seed), pool)
    else:
        with density.progress(f"fitting by {density.method}"):
            search = Search(density)
            maximum = SmoothMaximum(search, search.peaks(count, generator(seed)))
    return Fit(model, maximum, hyper)
