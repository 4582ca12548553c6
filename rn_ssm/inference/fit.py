"""`fit`: maximum likelihood."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError, suggest, whole_number
from rn_ssm.estimation.run import warn_of
from rn_ssm.filters.methods import MethodLike, as_method
from rn_ssm.formats.tables.binding import bind_data
from rn_ssm.formats.tables.series import Data
from rn_ssm.inference.log_density import Likelihood
from rn_ssm.inference.optimise.maximise import Peak
from rn_ssm.inference.optimise.search import Search
from rn_ssm.inference.parameters import unknowns_of
from rn_ssm.jobs import progress_bar
from rn_ssm.model.model import Model, bind
from rn_ssm.numerics.seeds import Seed, generator
from rn_ssm.reports.tables import html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Half of the 95% point of chi-squared with one degree of freedom.
_DROP_95 = 1.92
_TENFOLD = math.log(10)
# An eigenvalue of the information's correlation matrix that differences cannot tell from 0.
_SINGULAR = 2e-3


class Fit:
    """A maximum-likelihood fit.

    `params` and `se` map each free name to its estimate and its standard error, which is infinite
    if the data cannot identify it. `model` has the estimates as its values, `loglik` is the
    maximum, and `warnings` has the text of any FilterWarning.
    """

    def __init__(self, model: Model, search: Search, peak: Peak) -> None:
        self._search, likelihood = search, search.likelihood
        self._peak, self._sds, unidentified = _judged(search, peak)
        peak = self._peak
        values = [float(f"{x:.13g}") * (abs(x) > 1e-100) for x in likelihood.values(peak.point)]
        errors = (self._sds * search.slopes(peak.point)).tolist()
        self.method, self.loglik = str(likelihood.method), peak.height
        self.params: dict[str, float] = dict(zip(likelihood.names, values, strict=True))
        self.se: dict[str, float] = dict(zip(likelihood.names, errors, strict=True))
        self.model = likelihood.model.with_params(**self.params)
        with contextlib.suppress(InputError):  # where no one value makes every start whole
            bind(plain := model.with_params(**self.params))
            self.model = plain

        self.warnings: list[str] = []
        likelihood(values, doubts=self.warnings)
        self.warnings += [
            f"The data cannot identify {likelihood.names[i]!r}: {other:.3g} fits about as well as "
            f"{values[i]:.3g}. Fix its value, or give it a prior and use sample."
            for i, other in unidentified.items()
        ]
        if not peak.converged:
            self.warnings.append("The search did not converge. Fit again from the result's model.")

    def summary(self) -> pd.DataFrame:
        """Estimates, standard errors and 95% Wald intervals from the unbounded scales."""
        ends = {
            name: self._search.likelihood.values(self._peak.point + z * self._sds)
            for name, z in (("low", -1.96), ("high", 1.96))
        }
        table = pd.DataFrame({"estimate": self.params, "se": self.se}).assign(**ends)
        table.loc[~np.isfinite(self._sds), ["low", "high"]] = np.nan
        return table.rename_axis("name")

    def profile(self, name: str, values: ArrayLike | None = None) -> pd.Series:
        """The highest log-likelihood at each of these values of one name, with the rest refitted.

        By default there are 13, to three standard errors or a factor of ten on each side. Those
        within 1.92 of the maximum form a 95% interval.
        """
        if name not in self.params:
            raise InputError(f"{name!r} was not fitted.{suggest(str(name), self.params)}")
        i, point = list(self.params).index(name), self._peak.point
        scale = self._search.scales[i]
        if values is None:
            grid = point[i] + np.linspace(-1, 1, 13) * np.fmin(3 * self._sds[i], _TENFOLD)
            values = [scale.value(u) for u in grid]
        wanted = np.unique(np.asarray(values, dtype=float))
        grid = np.array([scale.coordinate(value) for value in wanted])
        if not np.allclose([scale.value(u) for u in grid], wanted, rtol=1e-9, atol=1e-12):
            raise InputError(f"The values for a profile must lie inside the range of {name!r}.")
        below = self._search.profile(point, i, grid[grid < point[i]][::-1].tolist())
        above = self._search.profile(point, i, grid[grid >= point[i]].tolist())
        heights = [peak.height for peak in below[::-1] + above]
        if max(heights) > self.loglik + 0.05:
            doubt = f"The profile of {name!r} rises above the fit. Fit again with more starts."
            warn_of([doubt], self.method)
        return pd.Series(heights, pd.Index(wanted, name=name), name="loglik")

    def plot(self, names: Sequence[str] | None = None, ax: Any = None) -> Figure:
        """The profile likelihoods, with the line that bounds their 95% intervals."""
        from rn_ssm.reports.fits import plot_profiles  # matplotlib is slow to import

        chosen = [names] if isinstance(names, str) else names or self.params
        profiles = [self.profile(name) for name in chosen]
        return plot_profiles(profiles, self.loglik - _DROP_95, self.method, ax)

    def _repr_html_(self) -> str:
        return html_table(self.summary(), self._headline(), *self.warnings)

    def __repr__(self) -> str:
        return f"{self._headline()}\n{self.summary().to_string(float_format='{:.5g}'.format)}"

    def _headline(self) -> str:
        return f"{self.method}: maximum log-likelihood {self.loglik:.4f}"


def fit(
    model: Model,
    data: Data,
    method: MethodLike = "gpf",
    free: Sequence[str] | None = None,
    *,
    starts: int = 5,
    seed: Seed = 0,
) -> Fit:
    """Maximise the likelihood of a deterministic method.

    `free` names parameters, or species for their starting counts; by default it is the parameters
    that have priors. Priors only bound the search and scatter its `starts`, of which the first is
    the model's own values. Independent series share all the values.
    """
    chosen = as_method(method)
    if chosen.is_random:
        raise InputError(
            f"The likelihood of {chosen} is random, so it has no maximum to find. Fit with 'gpf' "
            "or 'exact', or use sample."
        )
    with_data, panel = bind_data(model, data)
    likelihood = Likelihood(with_data, panel, chosen, unknowns_of(model, free))
    with progress_bar(None, f"fitting by {chosen}, likelihoods") as bar:
        likelihood.on_call, search = bar.update, Search(likelihood)
        result = Fit(model, search, search.maximum(whole_number(starts, "starts"), generator(seed)))
    likelihood.on_call = None  # a result must be picklable
    warn_of(result.warnings, chosen)
    return result


def _judged(search: Search, peak: Peak, retries: int = 3) -> tuple[Peak, Floats, dict[int, float]]:
    """The peak, its coordinates' sds, and for each unidentified one a far value that also fits.

    The curvature only raises the suspicion, since a curved ridge has some. A profile decides.
    """
    information = search.information(peak.point)
    sizes = np.sqrt(information.diagonal().clip(1e-12))
    strengths, directions = np.linalg.eigh(information / np.outer(sizes, sizes))
    is_weak = strengths < _SINGULAR
    sds = np.sqrt(directions**2 @ (1 / np.abs(strengths).clip(1e-12))) / sizes

    unidentified = {}
    suspects = (sds > 0.7) | (directions[:, is_weak] ** 2 > 1e-3).any(axis=1)
    for i in np.flatnonzero(suspects).tolist():
        for side in (-1, 1):
            way = peak.point[i] + side * _TENFOLD * np.array([0.02, 0.1, 0.3, 0.6, 1])
            ends = search.scales[i].value(way[-1]), search.scales[i].value(peak.point[i])
            if abs(ends[0] - ends[1]) < abs(search.grains[i]) and ends[1] > 1e-100:
                continue  # a tenth of one molecule is no other count
            found = search.profile(peak.point, i, way.tolist())
            best = max(found, key=lambda each: each.height)
            is_higher = best.height > peak.height + 0.05 and retries > 0
            if is_higher and (higher := search.ascend(best.point)).height > peak.height:
                return _judged(search, higher, retries - 1)
            if found[-1].height > peak.height - _DROP_95:
                unidentified[i] = ends[0]
                break
    if unidentified:
        sds = np.sqrt(directions[:, ~is_weak] ** 2 @ (1 / strengths[~is_weak])) / sizes
    sds[information.diagonal() <= 0] = np.nan
    sds[list(unidentified)] = np.inf
    return peak, sds, unidentified
