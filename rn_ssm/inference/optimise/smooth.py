"""The maximum of a deterministic likelihood, with its errors and its warnings."""

from typing import NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import listing
from rn_ssm.inference.log_density import has_diverged
from rn_ssm.inference.optimise.intervals import Region
from rn_ssm.inference.optimise.maximise import Optimum
from rn_ssm.inference.optimise.maximum import DROP_95, TENFOLD, Z_95, Maximum, Profile, Score
from rn_ssm.inference.optimise.search import Search


class _Tuning(NamedTuple):
    points_each_side: int = 6  # of a default profile
    reach_sds: float = 3.0  # how far that goes, if it is quadratic
    most_of_range: float = 0.5  # an interval that covers this share of a range says nothing
    wide_interval: float = 1.0  # in coordinates, so a factor of e on a log scale
    named_in_full: int = 6  # so many values that are not identified get a warning each
    named_in_peaks: int = 4  # the values that a warning gives for each peak


_TUNING = _Tuning()


class SmoothMaximum(Maximum):
    """A maximum that a quasi-Newton search has found, with the region around it.

    Args:
        search: That of the likelihood.
        peaks: As it gave them. Those within 1.92 of the highest are reported.
    """

    def __init__(self, search: Search, peaks: list[Optimum]) -> None:
        self.density = search.density
        self._search = search
        self.region = region = Region(search, peaks[0])
        if region.top is not peaks[0]:
            peaks = search.separate([region.top, *peaks])
        peaks = [region.top] + [x for x in peaks[1:] if x.height > region.top.height - DROP_95]
        self.peaks = [Score(each.point, each.height) for each in peaks]
        self.loglik, self.point, converged = region.top
        places = range(len(self.point))
        self.ends = self._all_ends()
        errors = region.sds * search.space.slopes(self.point)
        self.errors = np.where(np.isnan(errors), np.ptp(self.ends, axis=0) / (2 * Z_95), errors)

        self.findings = self.density.findings(search.space.values(self.point))
        bounded = [i for i, edge in region.edges.items() if edge]
        self.warnings = [self._at_bound_warning(i) for i in bounded]
        unidentified = [i for i in places if self._is_unidentified(i) and i not in bounded]
        if len(peaks) > 1:
            region.span(peaks)
            self.ends = self._all_ends()
            self.warnings.append(self._peaks_warning())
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
            self.errors[unidentified] = np.inf
            self.warnings += self._unidentified_warnings(unidentified)
        if not converged:
            self.warnings.append("The search did not converge. Fit again from the result's model.")

    def profile(self, i: int, coordinates: Floats | None) -> Profile:
        centre = self.point[i]
        if coordinates is None:
            coordinates = self._default_coordinates(i)
        below, above = (
            [x.height for x in self._search.profile(self.point, i, way, self.region.information)]
            for way in (coordinates[coordinates < centre][::-1], coordinates[coordinates >= centre])
        )
        return Profile(coordinates, np.array(below[::-1] + above), self.loglik - DROP_95)

    def interval(self, i: int) -> Floats:
        return self._end_values(i, *self.region.profiled(i))

    def _all_ends(self) -> Floats:
        pairs = zip(self.region.ends.T, self.region.is_open.T, strict=True)
        return np.transpose([self._end_values(i, *pair) for i, pair in enumerate(pairs)])

    def _default_coordinates(self, i: int) -> Floats:
        centre = self.point[i]
        if i in self.region.edges:  # even steps in the coordinate would all lie on the plateau
            bijector = self.density.space.parameters[i].bijector
            near, far = self.ends[:: 1 if centre < 0 else -1, i]
            shares = np.linspace(0, _TUNING.reach_sds / Z_95, 2 * _TUNING.points_each_side + 1)
            return np.unique([centre, *bijector.coordinate(near + (far - near) * shares[1:])])
        reaches = np.abs(self.region.ends[:, i] - centre)
        reaches[~self.region.is_open[:, i]] *= _TUNING.reach_sds / Z_95
        if not self.region.is_profiled[i]:
            reaches = np.fmin(reaches, TENFOLD)
        shares = np.linspace(0, 1, _TUNING.points_each_side + 1)
        return np.unique([centre - reaches[0] * shares, centre + reaches[1] * shares])

    def _peaks_warning(self) -> str:
        space = self.density.space
        points = np.array([each.point for each in self.peaks])
        distances = np.ptp(points, axis=0) * np.sqrt(self.region.information.diagonal().clip(0))
        places = sorted(np.argsort(-distances)[: _TUNING.named_in_peaks])
        described = [
            ", ".join(f"{space.names[i]} = {values[i]:.3g}" for i in places)
            for values in space.values(points[: _TUNING.named_in_full])
        ]
        return (
            f"The likelihood has {len(points)} peaks that fit about equally well, at "
            f"{'; and at '.join(described)}. The estimates and their errors are those of the "
            "first, and the intervals span them all. Narrow a prior to choose one, or use sample."
        )

    def _is_unidentified(self, i: int) -> bool:
        """Whether a tenfold change, of the odds if the value is bounded, fits about as well."""
        if not self.density.space.is_bounded[i]:
            return bool(self.region.is_open[:, i].any())
        is_far = np.abs(self.region.ends[:, i] - self.point[i]).max() > TENFOLD
        width = self.density.space.parameters[i].bijector.unit
        return is_far and np.ptp(self.ends[:, i]) > _TUNING.most_of_range * width

    def _unidentified_warnings(self, places: list[int]) -> list[str]:
        space = self.density.space
        subject = "The data"
        remedy = "Fix its value, or give it a prior and use sample."
        if not self.density.is_exact:
            subject = "On these data, this method"
            remedy = f"A more exact method may see more in them. If not: {remedy.lower()}"
        warnings = []
        for i in places[: _TUNING.named_in_full]:
            ends = self.region.ends[:, i]
            farther = ends[np.abs(ends - self.point[i]).argmax()]
            value = space.parameters[i].bijector.value
            warnings.append(
                f"{subject} cannot identify {space.names[i]!r}: {value(farther):.3g} fits about "
                f"as well as {value(self.point[i]):.3g}. {remedy}"
            )
        if others := [space.names[i] for i in places[_TUNING.named_in_full :]]:
            warnings.append(f"{subject} cannot identify {listing(others)} either.")
        return warnings
