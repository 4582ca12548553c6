"""The maximum of a deterministic likelihood, with its errors and its warnings."""

import math
from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import listing
from rn_ssm.inference.log_density import has_diverged
from rn_ssm.inference.optimise.intervals import Region
from rn_ssm.inference.optimise.maximise import Optimum
from rn_ssm.inference.optimise.maximum import AT_BOUND, DROP_95, TENFOLD, Z_95, Maximum, Profile
from rn_ssm.inference.optimise.search import Search


class _Tuning(NamedTuple):
    points_each_side: int = 6  # of a default profile
    reach_sds: float = 3.0  # how far that goes, if it is quadratic
    no_loss: float = 1e-3  # in log-likelihood
    most_of_range: float = 0.5  # an interval that covers this share of a range says nothing
    wide_interval: float = 1.0  # in coordinates, so a factor of e on a log scale
    named_in_full: int = 6  # so many values that are not identified get a warning each


_TUNING = _Tuning()


class SmoothMaximum(Maximum):
    """A maximum that a quasi-Newton search has found, with the region around it."""

    def __init__(self, search: Search, top: Optimum) -> None:
        self.density = search.density
        self._search = search
        self._region = region = Region(search, top)
        self.loglik, self.point, converged = region.top
        places = range(len(self.point))
        self.ends = np.transpose(
            [self._end_values(i, region.ends[:, i], region.is_open[:, i]) for i in places]
        )
        errors = region.sds * search.space.slopes(self.point)
        self.errors = np.where(np.isnan(errors), np.ptp(self.ends, axis=0) / (2 * Z_95), errors)

        self.findings = self.density.findings(search.space.values(self.point))
        bounded = [i for i in places if self._is_at_bound(i)]
        self.warnings = [self._at_bound_warning(i) for i in bounded]
        if has_diverged(self.findings):
            # A wide interval still warns of a ridge, but a narrow one would only mislead.
            is_narrow = np.ptp(region.ends, axis=0) < _TUNING.wide_interval
            self.errors[is_narrow] = self.ends[:, is_narrow] = np.nan
            self.warnings.append(
                "The filter diverges at these estimates, so they may be far from the truth. Small "
                "errors are left out, and the others may be too small as well. Fit with a method "
                "that follows the state."
            )
        else:
            unidentified = [i for i in places if self._is_unidentified(i) and i not in bounded]
            self.errors[unidentified] = np.inf
            self.warnings += self._unidentified_warnings(unidentified)
        if not converged:
            self.warnings.append("The search did not converge. Fit again from the result's model.")

    def profile(self, i: int, coordinates: Floats | None) -> Profile:
        centre = self.point[i]
        if coordinates is None:
            coordinates = self._default_coordinates(i)
        below, above = (
            [x.height for x in self._search.profile(self.point, i, way, self._region.information)]
            for way in (coordinates[coordinates < centre][::-1], coordinates[coordinates >= centre])
        )
        return Profile(coordinates, np.array(below[::-1] + above), self.loglik - DROP_95)

    def interval(self, i: int) -> Floats:
        return self._end_values(i, *self._region.profiled(i))

    def _default_coordinates(self, i: int) -> Floats:
        centre = self.point[i]
        if self.density.space.is_bounded[i]:
            centre = np.clip(centre, -AT_BOUND, AT_BOUND)
        reaches = np.abs(self._region.ends[:, i] - centre)
        reaches[~self._region.is_open[:, i]] *= _TUNING.reach_sds / Z_95
        if not self._region.is_profiled[i]:
            reaches = np.fmin(reaches, TENFOLD)
        shares = np.linspace(0, 1, _TUNING.points_each_side + 1)
        return np.unique([centre - reaches[0] * shares, centre + reaches[1] * shares])

    def _is_at_bound(self, i: int) -> bool:
        """Whether a bounded value is as good on the nearer bound, but not in the range's middle."""
        if not self.density.space.is_bounded[i] or abs(self.point[i]) < TENFOLD:
            return False
        points = np.tile(self.point, (2, 1))
        points[:, i] = math.copysign(2 * AT_BOUND, self.point[i]), 0
        on_bound, in_middle = (self._search.objective(each) for each in points)
        return on_bound > self.loglik - _TUNING.no_loss > in_middle

    def _is_unidentified(self, i: int) -> bool:
        """Whether a tenfold change, of the odds if the value is bounded, fits about as well."""
        if not self.density.space.is_bounded[i]:
            return bool(self._region.is_open[:, i].any())
        is_far = np.abs(self._region.ends[:, i] - self.point[i]).max() > TENFOLD
        width = self.density.space.parameters[i].bijector.unit
        return is_far and np.ptp(self.ends[:, i]) > _TUNING.most_of_range * width

    def _unidentified_warnings(self, places: list[int]) -> list[str]:
        space = self.density.space
        subject = "The data"
        remedy = "Fix its value, or give it a prior and use sample."
        if not self.density.method.is_unbiased:
            subject = "On these data, this method"
            remedy = f"A more exact method may see more in them. If not: {remedy.lower()}"
        warnings = []
        for i in places[: _TUNING.named_in_full]:
            ends = self._region.ends[:, i]
            farther = ends[np.abs(ends - self.point[i]).argmax()]
            value = space.parameters[i].bijector.value
            warnings.append(
                f"{subject} cannot identify {space.names[i]!r}: {value(farther):.3g} fits about "
                f"as well as {value(self.point[i]):.3g}. {remedy}"
            )
        if others := [space.names[i] for i in places[_TUNING.named_in_full :]]:
            warnings.append(f"{subject} cannot identify {listing(others)} either.")
        return warnings
