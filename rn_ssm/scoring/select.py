"""`select`: models of the same data, side by side."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from rn_ssm.data import names
from rn_ssm.data.bind import bind_data
from rn_ssm.data.panel import Data, Panel
from rn_ssm.errors import FilterError, FilterWarning, InputError, listing
from rn_ssm.estimation.run import filter as run_filter
from rn_ssm.estimation.series_notes import warn_of
from rn_ssm.filters.methods import Method, MethodLike, as_method
from rn_ssm.inference.fit import fit
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.parameters import free_names, priors_of
from rn_ssm.jobs import Workers
from rn_ssm.model.domains import COUNT
from rn_ssm.model.model import Model, limited, network_of
from rn_ssm.model.network import Network
from rn_ssm.model.series import label_key
from rn_ssm.numerics.seeds import Seed, seed_number
from rn_ssm.scoring.evidence import log_evidence

_COLUMNS = [
    *("parameters", "loglik", "loglik_se", "aic", "delta_aic", "bic"),
    *("log_evidence", "log_evidence_se", "probability", "method"),
]
_REPEATS = 10  # of a random method that is named, to give a fixed model's likelihood an error


def select(
    models: Mapping[str, Model] | Sequence[Model],
    data: Data,
    method: MethodLike = "auto",
    free: Mapping[str, Sequence[str]] | None = None,
    *,
    evidence: bool = True,
    seed: Seed = 0,
    workers: int | None = None,
    max_events: int = 1_000_000,
) -> pd.DataFrame:
    """Compare models of the same data, by AIC and by their evidence, p(data | model).

    Args:
        models: By name, or in a list, where they are called 'model 1' and so on.
        data: As for `fit`.
        method: Under 'auto' the figures are the exact likelihood's. A named one is not checked.
        free: What to fit, by the names of models. By default it is the parameters that have
            priors. A model has an evidence only if just those are free.
        evidence: Whether to work that out. It samples the posterior, and then takes 1,000 to
            16,000 more likelihoods.
        seed: Makes the result repeatable, with any number of workers.
        workers: Processes. None is every core, for long work.
        max_events: A path that needs more between two rows has no likelihood.

    Returns:
        A row for each model, with the lowest AIC first. It has the number of fitted `parameters`,
        `loglik`, `aic`, `delta_aic`, `bic`, `log_evidence`, Monte Carlo errors, and the fit's
        `method`. `probability` is the model's, from equal prior odds, if all have an evidence. One
        that cannot be trusted is NaN, with a FilterWarning. `attrs["warnings"]` has their text.

    Raises:
        InputError: For a bad argument, or if the models' likelihoods cover different cells.
        FilterError: If a model cannot be fitted.
    """
    named, free = _named(models), free or {}
    if not isinstance(free, Mapping) or not free.keys() <= named.keys():
        raise InputError(f"free must map any of {listing(named)} to what that model fits.")
    chosen, pool = as_method(method), Workers(workers)
    notes = _require_same_cells(named, data)
    fitted = {name: _free(network_of(x), free.get(name)) for name, x in named.items()}
    number = seed_number(seed)
    rows: dict[str, dict[str, Any]] = {}
    for name, model in named.items():
        try:
            with warnings.catch_warnings(action="ignore", category=FilterWarning):
                row, doubts = _fitted(
                    model, data, chosen, fitted[name], number, workers, max_events
                )
        except (InputError, FilterError) as error:
            kind = InputError if isinstance(error, InputError) else FilterError
            raise kind(f"In {name}: {error}") from None
        if evidence and set(fitted[name]) == set(priors_of(network_of(model))):
            found = row["loglik"], row["loglik_se"]
            if fitted[name]:
                density = LogDensity.of(limited(model, max_events), data, chosen, None)
                rng = np.random.default_rng([number, len(rows)])
                try:
                    *found, more = log_evidence(density, rng, pool)  # type: ignore[assignment]
                except FilterError as error:
                    found, more = (np.nan, np.nan), [f"It has no evidence. {error}"]
                doubts = doubts + more
            row["log_evidence"], row["log_evidence_se"] = found
        rows[name] = row
        notes += [f"In {name}: {text}" for text in doubts]

    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="model"), _COLUMNS)
    table["delta_aic"] = table["aic"] - table["aic"].min()
    if table["log_evidence"].notna().all():
        table["probability"] = special.softmax(table["log_evidence"].to_numpy())
    warn_of(notes, chosen)
    table.attrs["warnings"] = notes
    return table.sort_values("aic", kind="stable")


def _named(models: Any) -> dict[str, Model]:
    if isinstance(models, list | tuple):
        models = {f"model {i}": each for i, each in enumerate(models, 1)}
    if not (
        isinstance(models, Mapping)
        and models
        and all(isinstance(x, Model) for x in models.values())
    ):
        raise InputError("models must be a dict of models by name, or a list of models.")
    return dict(models)


def _free(network: Network, given: Sequence[str] | None) -> list[str]:
    is_fixed = not (priors_of(network) if given is None else len(given))
    return [] if is_fixed else free_names(network, given)


def _fitted(
    model: Model,
    data: Data,
    method: Method,
    free: list[str],
    seed: int,
    workers: int | None,
    max_events: int,
) -> tuple[dict[str, Any], list[str]]:
    """A model's row without its evidence, and the warnings."""
    settings: dict[str, Any] = {"seed": seed, "workers": workers, "max_events": max_events}
    found: Any
    if free:
        found = fit(model, data, method, free, **settings)
        if np.isnan(found.aic):
            raise FilterError(f"Its likelihood lacks a group. {' '.join(found.warnings)}")
        size, aic, bic = round(found.aic / 2 + found.loglik), found.aic, found.bic
    else:
        repeats = _REPEATS if method.is_random and not method.is_auto else 1
        found = run_filter(model, data, method, repeats=repeats, **settings)
        size, aic, bic = 0, -2 * found.loglik, -2 * found.loglik
    row = {name: getattr(found, name) for name in ("loglik", "loglik_se", "method")}
    return row | {"parameters": size, "aic": aic, "bic": bic}, found.warnings


def _require_same_cells(models: Mapping[str, Model], data: Data) -> list[str]:
    """Refuse likelihoods of different data. Returns a doubt where densities meet probabilities."""
    cells = {}
    is_discrete: dict[str, set[bool]] = {}
    for name, model in models.items():
        bound, panel = bind_data(model, data, takes_snapshots=True)
        cells[name] = _cells(network_of(bound), panel)
        for each in network_of(model).observations:
            is_mass = each.law.outcomes is COUNT or each.law.family == "Exactly"
            for column in each.columns:
                is_discrete.setdefault(names.folded(column), set()).add(is_mass)
    (first, own), *others = cells.items()
    for name, theirs in others:
        if differing := {key[1] for key in own | theirs if own.get(key) != theirs.get(key)}:
            raise InputError(
                f"{first} and {name} cannot be compared, since their likelihoods cover different "
                f"cells of {listing(sorted(differing))}. Let every model observe the same columns."
            )
    return [
        f"{column!r} has probabilities in one model and densities in another. They can be compared "
        "only where the density changes little from one count to the next."
        for column, kinds in is_discrete.items()
        if len(kinds) > 1
    ]


def _cells(network: Network, panel: Panel) -> dict[tuple[str, str, Any], dict[float, float]]:
    """Each reading and how often it came, by series, column and censoring. Clocks may differ."""
    found: dict[tuple[str, str, Any], dict[float, float]] = {}
    for label, series in panel.series.items():
        tables = [(x.rows, x.weights) for x in series.snapshots]
        for rows, weights in tables or [(series.rows, np.ones(len(series.rows)))]:
            for name, sign, column in zip(
                network.source_columns, network.censoring, rows.T, strict=True
            ):
                for i in np.flatnonzero(~np.isnan(column)):
                    tally = found.setdefault((label_key(label), names.folded(name), sign), {})
                    tally[column[i]] = tally.get(column[i], 0) + weights[i]
    return found
