"""The maximum of a deterministic likelihood, with its errors and its warnings."""

import math

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import listing
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.optimise.intervals import (
    AT_BOUND,
    DROP_95,
    TENFOLD,
    Z_95,
    profile_interval,
    uncertainty,
)
from rn_ssm.inference.optimise.maximise import Optimum
from rn_ssm.inference.optimise.maximum import Profile, end_value
from rn_ssm.inference.optimise.search import Search
from rn_ssm.jobs import progress_bar

_POINTS_EACH_SIDE = 6
# A default profile reaches this far beyond the 95% interval: three sds, if it is quadratic.
_BEYOND = 3 / Z_95
_NO_LOSS = 1e-3
# An interval of a bounded value says nothing if it covers this share of the range.
_MOST_OF_THE_RANGE = 0.5
_NAMED_IN_FULL = 6
# In coordinates, so a factor of e on a log scale.
_WIDE_INTERVAL = 1.0


class SmoothMaximum:
    """A `Maximum` found by quasi-Newton searches from several starts."""

    loglik_se = 0.0
    traces = None

    def __init__(self, density: LogDensity, starts: int, rng: np.random.Generator) -> None:
        self.density = density
        space = density.space
        with progress_bar(None, f"fitting by {density.method}, likelihoods") as bar:
            search = Search(density, bar.update)
            self._known = uncertainty(search, search.maximum(starts, rng))
            optimum = self._known.optimum
            bounded = [i for i in range(len(optimum.point)) if _is_at_bound(search, optimum, i)]
        self.point = optimum.point
        self.loglik = optimum.height
        self.ends = np.transpose([self._ends(i) for i in range(len(self.point))])
        self.errors = self._known.sds * space.slopes(self.point)
        widths = self.ends[1] - self.ends[0]
        self.errors = np.where(np.isnan(self.errors), widths / (2 * Z_95), self.errors)

        report = density.report(space.values(self.point))
        self.warnings = report.warnings + [
            at_bound_warning(density, self.point, i) for i in bounded
        ]
        if report.has_lost_state:
            # A wide interval still warns of a ridge, but a narrow one would only mislead.
            is_narrow = np.ptp(self._known.ends, axis=0) < _WIDE_INTERVAL
            self.errors[is_narrow] = np.nan
            self.ends[:, is_narrow] = np.nan
            self.warnings.append(
                "The filter has lost the state at these estimates, so they may be far from the "
                "truth. Small errors are left out, and the others may be too small as well. Fit "
                "with a method that follows the state."
            )
        else:
            unidentified = [i for i in range(len(self.point)) if self._is_unidentified(i)]
            unidentified = [i for i in unidentified if i not in bounded]
            self.errors[unidentified] = np.inf
            self.warnings += self._unidentified_warnings(unidentified)
        if not optimum.converged:
            self.warnings.append("The search did not converge. Fit again from the result's model.")

    def profile(self, i: int, coordinates: Floats | None) -> Profile:
        centre = self.point[i]
        if coordinates is None:
            coordinates = self._default_coordinates(i)
        search = Search(self.density)
        sides = coordinates[coordinates < centre][::-1], coordinates[coordinates >= centre]
        below, above = (
            [each.height for each in search.profile(self.point, i, way, self._known.information)]
            for way in sides
        )
        return Profile(coordinates, np.array(below[::-1] + above), self.loglik - DROP_95)

    def interval(self, i: int) -> tuple[float, float]:
        ends, is_open = profile_interval(Search(self.density), self._known, i)
        bijector = self.density.space.parameters[i].bijector
        low, high = (end_value(bijector, ends[side], is_open[side], side) for side in (0, 1))
        return low, high

    def _default_coordinates(self, i: int) -> Floats:
        centre = self.point[i]
        if self.density.space.parameters[i].bijector.kind == "logit":
            centre = np.clip(centre, -AT_BOUND, AT_BOUND)
        reaches = np.abs(self._known.ends[:, i] - centre)
        reaches[~self._known.is_open[:, i]] *= _BEYOND
        if not self._known.is_profiled[i]:
            reaches = np.fmin(reaches, TENFOLD)
        shares = np.linspace(0, 1, _POINTS_EACH_SIDE + 1)
        return np.unique([centre - reaches[0] * shares, centre + reaches[1] * shares])

    def _ends(self, i: int) -> list[float]:
        bijector = self.density.space.parameters[i].bijector
        known = self._known
        return [end_value(bijector, known.ends[x, i], known.is_open[x, i], x) for x in (0, 1)]

    def _is_unidentified(self, i: int) -> bool:
        """Whether a tenfold change, of the odds if the value is bounded, fits about as well."""
        bijector = self.density.space.parameters[i].bijector
        if bijector.kind != "logit":
            return bool(self._known.is_open[:, i].any())
        is_far = np.abs(self._known.ends[:, i] - self.point[i]).max() > TENFOLD
        return is_far and np.ptp(self.ends[:, i]) > _MOST_OF_THE_RANGE * bijector.unit

    def _unidentified_warnings(self, places: list[int]) -> list[str]:
        space = self.density.space
        subject = "The data"
        remedy = "Fix its value, or give it a prior and use sample."
        if not self.density.method.is_unbiased:
            subject = "On these data, this method"
            remedy = f"A more exact method may see more in them. If not: {remedy.lower()}"
        warnings = []
        for i in places[:_NAMED_IN_FULL]:
            ends = self._known.ends[:, i]
            side = int(np.abs(ends - self.point[i]).argmax())
            value = space.parameters[i].bijector.value
            warnings.append(
                f"{subject} cannot identify {space.names[i]!r}: {value(ends[side]):.3g} fits about "
                f"as well as {value(self.point[i]):.3g}. {remedy}"
            )
        if others := [space.names[i] for i in places[_NAMED_IN_FULL:]]:
            warnings.append(f"{subject} cannot identify {listing(others)} either.")
        return warnings


def at_bound_warning(density: LogDensity, point: Floats, i: int) -> str:
    parameter = density.space.parameters[i]
    bound = end_value(parameter.bijector, 0.0, is_open=True, side=int(point[i] > 0))
    name = density.space.names[i]
    if parameter.prior is None:
        return f"{name!r} stopped at its bound, {bound:g}, so its standard error means little."
    return (
        f"{name!r} stopped at the bound {bound:g} of its prior, {parameter.prior.text}. The "
        "likelihood may be higher beyond. Widen the prior, if that value can lie there."
    )


def _is_at_bound(search: Search, optimum: Optimum, i: int) -> bool:
    """Whether a bounded value is as good on the nearer bound, but not in the range's middle."""
    if search.space.parameters[i].bijector.kind != "logit" or abs(optimum.point[i]) < TENFOLD:
        return False
    point = optimum.point.copy()
    point[i] = math.copysign(2 * AT_BOUND, point[i])
    on_bound = search.objective(point)
    point[i] = 0
    return on_bound > optimum.height - _NO_LOSS > search.objective(point)
