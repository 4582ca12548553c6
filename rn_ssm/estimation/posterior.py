"""Reading a posterior's draws, and averaging a filter's results over them."""

import itertools
import json
import math
import os
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, FilterWarning, InputError, listing, whole_number
from rn_ssm.estimation.meanings import require_same_meanings
from rn_ssm.filters.marginals import Marginals, Samples
from rn_ssm.findings import Finding, as_findings
from rn_ssm.jobs import Workers
from rn_ssm.model.covariates import covariate_digest
from rn_ssm.model.expressions import names_in
from rn_ssm.model.indexing import MEMBER, member_name, stem_of
from rn_ssm.model.model import (
    Model,
    network_of,
    values_of,
    values_with,
    with_fractional_starts,
)
from rn_ssm.model.network import Network
from rn_ssm.model.series import label_key
from rn_ssm.numerics.resampling import effective_size, systematic
from rn_ssm.process.draws import draw
from rn_ssm.reports.arviz_calls import draws_of

FORMAT_VERSION = 3
# How many values stand for a mixture's distribution at each time.
MIXTURE_DRAWS = 4000

DIMENSIONS = ("chain", "draw", "time", "series")
_DOUBTFUL_SHARE = 0.1
_FEWEST_EFFECTIVE = 10


class PosteriorDraws(NamedTuple):
    """Some evenly spaced draws.

    Attributes:
        size: How many.
        shared: The draws of each name that the series share.
        own: Those of each name that is `per series`, by the text of the series' label.
    """

    size: int
    shared: dict[str, Floats]
    own: dict[str, dict[str, Floats]]

    def typical(self, model: Model, labels: Sequence[Any]) -> Model:
        """The model at the draws' medians, which puts the data on the scale of a plot."""
        values: dict[str, Any] = {name: np.median(each) for name, each in self.shared.items()}
        rng = np.random.default_rng(0)
        for label in labels:
            columns = _columns_for(model, label, self, rng)
            for name in columns.keys() - self.shared.keys():
                if label is None:
                    values[name] = np.median(columns[name])
                else:
                    values.setdefault(name, {})[label] = np.median(columns[name])
        return (
            with_fractional_starts(model, list(values)).with_params(**values) if values else model
        )


class Outcome(Protocol):
    """What was found for one series, at one draw."""

    @property
    def loglik(self) -> float: ...

    @property
    def warnings(self) -> Sequence[Finding]: ...


Found = TypeVar("Found", bound=Outcome)


def stored_names(names: Sequence[str]) -> list[str]:
    """netCDF takes no slash in a name, and xarray no variable that is named like a dimension."""
    stored: list[str] = []
    for name in names:
        safe = re.sub(r"[/\x00-\x1f]|^\.$", "_", name)
        while safe in DIMENSIONS or safe in stored or (safe != name and safe in names):
            safe += "_"
        stored.append(safe)
    return stored


def read_draws(posterior: Any, model: Model, labels: Sequence[Any], most: int) -> PosteriorDraws:
    """At most so many draws, for the series with these labels.

    Args:
        posterior: The result of `sample`, its file, its posterior group, or a DataFrame with a row
            for each draw, and a column such as "k" or "k[London]" for each value.
        model: As it applies to the data. Its covariates, and what the drawn names mean in it, must
            be those of the posterior.
        labels: Those of the data's series.
        most: The limit on their number.
    """
    network = network_of(model)
    if isinstance(posterior, pd.DataFrame):
        columns, attrs = _frame_columns(posterior, network), {}
    else:
        group = posterior_group(posterior)
        _check_covariates(group, model, labels)
        columns, attrs = draw_columns(group), group.attrs
    total = min(map(len, columns.values()), default=0)
    if not total:
        raise InputError("The posterior has no draws.")
    size = min(whole_number(most, "draws"), total)
    chosen = np.linspace(0, total, size, endpoint=False).astype(int)

    renamed = dict(zip(stored_names(network.parameters), network.parameters, strict=True))
    draws = PosteriorDraws(size, {}, {})
    for title, column in columns.items():
        name, label = _name_and_series(network, title)
        name = renamed.get(name, name)
        network.require_settable(name)
        try:
            values = np.asarray(column, dtype=float)[chosen]
        except (TypeError, ValueError):
            raise InputError(f"The posterior's draws of {title!r} must be numbers.") from None
        if not label:
            draws.shared[name] = values
        elif name in network.per_series:
            draws.own.setdefault(name, {})[label] = values
        else:
            raise InputError(
                f"The posterior has {name!r} per series, but {network.source} has not."
            )
    if "model" in attrs:
        some = draws.shared | {name: next(iter(x.values())) for name, x in draws.own.items()}
        require_same_meanings(attrs["model"], model, some, attrs.get("last_time"))
    if draws.own and list(labels) == [None]:
        warnings.warn(
            f"The posterior has {listing(draws.own)} for each series, but the data have no label, "
            "so they count as a new series. For a known one, keep its label, as in "
            "data.loc[[label]].",
            FilterWarning,
            stacklevel=2,
        )
    return draws


def _name_and_series(network: Network, title: str) -> tuple[str, str]:
    """Those of "k", "k[London]" or, where k is a family, "k[child][London]"."""
    stem = stem_of(title)
    member = re.match(MEMBER, title) if stem in network.indexing.families else None
    name = member[0] if member else stem
    return network.indexing.spelt(name), title[len(name) + 1 : -1]


def undrawn_names(model: Model, label: Any, draws: PosteriorDraws) -> list[str]:
    """The names for which a series has no values of its own, but a population to draw from."""
    network = network_of(model)
    values = values_of(model.for_series(label))
    names = []
    for name in (each.name for each in network.priors if each.name in network.per_series):
        if name in draws.own:
            is_known = label_key(label) in draws.own[name]
        else:
            is_known = name in draws.shared or name in values
        if not is_known:
            names.append(name)
    return names


def over_draws(
    work: Callable[[Model, np.random.Generator], Found],
    model: Model,
    label: Any,
    draws: PosteriorDraws,
    key: list[int],
    pool: Workers,
) -> tuple[list[Found], Sequence[Finding]]:
    """Equally likely outcomes for one series, and the warnings about them.

    A series that the posterior has not seen draws its values from the population. Its own rows
    have had no say in those, so its outcomes are then resampled by their likelihoods.

    Args:
        work: Runs the series' model at one draw. It must be picklable.
        model: As it applies to the data.
        label: That of the series.
        draws: From `read_draws`.
        key: The seed.
        pool: The workers.
    """
    rng = np.random.default_rng([*key, draws.size])
    undrawn = undrawn_names(model, label, draws)
    columns = _columns_for(model, label, draws, rng)
    own = model.for_series(label)
    if columns:
        own = with_fractional_starts(own, list(columns))
    jobs = [
        (work, own.with_params(**{name: x[i] for name, x in columns.items()}), [*key, i])
        for i in range(draws.size)
    ]
    results = pool.collect(_attempt, jobs, "filtering at each draw")
    found = [each for each in results if not isinstance(each, Exception)]
    errors = [each for each in results if isinstance(each, Exception)]
    if len(errors) >= len(found):
        raise errors[0]
    if len(results) == 1:
        return found, found[0].warnings

    doubts = []
    if errors:
        doubts.append(
            f"{len(errors)} of {len(results)} draws failed, and are left out. {errors[0]}"
        )
    if undrawn:
        logliks = np.array([each.loglik for each in found])
        weights = np.exp(logliks - logliks.max())
        weights /= weights.sum()
        effective = effective_size(weights)
        found = [found[i] for i in systematic(weights, len(found), rng)]
        if effective < min(_FEWEST_EFFECTIVE, len(found) / 2):
            doubts.append(
                f"This series is new, and only about {effective:.0f} of the population's draws of "
                f"{listing(undrawn)} fit its rows. Take more draws, or sample again with it."
            )
    doubtful = [each.warnings for each in found if each.warnings]
    if len(doubtful) > _DOUBTFUL_SHARE * len(found):
        doubts.append(f"In {len(doubtful)} of {len(results)} draws: {doubtful[0][0]}")
    return found, as_findings(doubts)


def mixture(parts: Sequence[Samples]) -> Samples:
    """Equal shares of each part, with the draws sorted."""
    means, variances, draws = map(np.array, zip(*parts, strict=True))
    variance = means.var(axis=0) + variances.mean(axis=0)
    return Samples(means.mean(axis=0), variance, np.sort(np.concatenate(draws), axis=0))


def as_part(marginals: Marginals, parts: int, rng: np.random.Generator) -> Samples:
    """One of so many parts of a mixture: its moments, and its quantiles at stratified levels."""
    count = math.ceil(MIXTURE_DRAWS / parts)
    levels = (np.arange(count) + rng.uniform(1e-9, 1 - 1e-9, count)) / count
    quantiles = np.array([marginals.quantile(level) for level in levels.tolist()])
    return Samples(marginals.mean(), marginals.variance(), quantiles)


def posterior_group(posterior: Any) -> xr.Dataset:
    if isinstance(posterior, str | os.PathLike):
        try:
            posterior = xr.load_dataset(posterior, group="posterior", engine="h5netcdf")
        except (OSError, ValueError, KeyError):
            raise InputError(f"{posterior}: is not a netCDF file with a posterior.") from None
    try:
        is_a_node = getattr(posterior, "name", None) == "posterior"
        group = posterior.to_dataset() if is_a_node else draws_of(posterior)
        is_valid = all({"chain", "draw"} <= set(each.dims) for each in group.values())
    except (AttributeError, IndexError, KeyError, TypeError):
        is_valid = False
    if not is_valid:
        raise InputError("posterior must be the result of sample, its file, or a DataFrame.")
    version = group.attrs.get("format_version", 1)
    if version > FORMAT_VERSION:
        raise InputError(f"The posterior has format {version}, which needs a newer rn_ssm.")
    return group


def _frame_columns(frame: pd.DataFrame, network: Network) -> dict[str, Any]:
    """Like `draw_columns`. A frame that xarray has made has a row for each draw and series."""
    per_series = network.per_series
    if indexes := network.indexing.labels.keys() & {*frame.index.names, *frame.columns}:
        raise InputError(
            f"The posterior's table has a row for each {min(indexes)}. Pass the result of sample, "
            "or give each member a column, such as 'R0[London]'."
        )
    if "series" in frame.columns:
        frame = frame.set_index("series", append=True)
    if "series" not in frame.index.names:
        return {str(name): column for name, column in frame.items()}
    columns: dict = {}
    for label, part in frame.groupby(level="series", sort=False):
        for name, column in part.items():
            columns[f"{name}[{label}]" if name in per_series else str(name)] = column
    return columns


def draw_columns(group: xr.Dataset) -> dict[str, Floats]:
    """The pooled draws of each value in a posterior group, by names such as "k" or "k[London]"."""
    columns: dict = {}
    for name, array in group.items():
        indexes = [each for each in array.dims if each not in ("chain", "draw", "series")]
        values = array.transpose(*indexes, ..., "chain", "draw").values
        members = itertools.product(*(map(label_key, array[x].values.tolist()) for x in indexes))
        titles = [member_name(str(name), each) if each else str(name) for each in members]
        if "series" in array.dims:
            titles = [f"{x}[{label}]" for x in titles for label in array["series"].values.tolist()]
        columns |= zip(titles, values.reshape(len(titles), -1), strict=True)
    return columns


def _check_covariates(group: xr.Dataset, model: Model, labels: Sequence[Any]) -> None:
    """A table may have been extended since, but not changed up to the last row that was fitted."""
    saved = json.loads(group.attrs.get("covariates", "{}"))
    for label in labels:
        if label_key(label) not in saved:
            continue
        until, digest = saved[label_key(label)]
        if covariate_digest(model.for_series(label), until) != digest:
            whose = "" if label is None else f" of {label}"
            raise InputError(
                f"The covariates{whose} up to time {until:g} are not those that the posterior was "
                "sampled with. Restore the table, or sample again. To use the draws anyway, pass "
                "them as a DataFrame."
            )


def _columns_for(
    model: Model, label: Any, draws: PosteriorDraws, rng: np.random.Generator
) -> dict[str, Floats]:
    """The draws of each name for one series, from the population where it has none."""
    network = network_of(model)
    columns = dict(draws.shared)
    for name, by_label in draws.own.items():
        if label_key(label) in by_label:
            columns[name] = by_label[label_key(label)]
    laws = {each.name: each for each in network.priors}
    waiting = undrawn_names(model, label, draws)
    while waiting:
        values = values_with(model.for_series(label), columns)
        known = values.keys() - network.dependents(waiting)
        ready = [name for name in waiting if known >= names_in(*laws[name].law.arguments)]
        if not ready:
            raise InputError(
                f"{laws[waiting[0]].where}: the series {label} has no value of {waiting[0]!r}, and "
                "the parameters of its prior have none to draw one with. Pass posterior=."
            )
        for name in ready:
            columns[name] = draw(laws[name].law, values, draws.size, rng)
            waiting.remove(name)
    return columns


def _attempt(
    work: Callable[[Model, np.random.Generator], Found], model: Model, key: list[int]
) -> Found | Exception:
    try:
        return work(model, np.random.default_rng(key))
    except (InputError, FilterError) as error:
        return error.with_traceback(None)
