"""A model's covariates, fitted to a set of data."""

import hashlib
import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.model.curves import Curve
from rn_ssm.model.model import Model, network_of, tables_of, with_tables
from rn_ssm.model.network import Network
from rn_ssm.model.series import CovariateTable, column_key, curve_for, label_key, no_curve, no_value


class Rows(Protocol):
    """One series of data: `rows` is over (time, column), with NaN for an empty cell."""

    @property
    def times(self) -> Floats: ...

    @property
    def rows(self) -> Floats: ...


def data_covariates(model: Model) -> list[str]:
    """The covariates that are columns of the data, since no other table gives them."""
    tables = tables_of(model)
    names = (each.name for each in network_of(model).covariates)
    return [name for name in names if name not in tables or tables[name].is_from_data]


def bind_covariates(
    model: Model,
    by: str | None,
    series: Mapping[Any, Rows],
    columns: Mapping[Any, Mapping[str, Floats]],
) -> Model:
    """The model with a table for each series, which has every value that the series needs.

    Args:
        model: With any extra columns that the rows have.
        by: The name of the column that labels the series, or None if there is just one.
        series: By label, which is None if there is just one.
        columns: For each label, each of `data_covariates(model)` over the series' times.
    """
    network = network_of(model)
    if not network.covariates:
        return model
    tables = dict(tables_of(model))
    from_data = data_covariates(model)
    for covariate in network.covariates:
        name = covariate.name
        if name in from_data:
            curves = {
                _key(label): Curve(each.times, columns[label][name], covariate.as_steps)
                for label, each in series.items()
            }
            tables[name] = CovariateTable(curves, is_from_data=True)
        elif by and column_key(by) in tables[name].groupings:
            tables[name] = tables[name]._replace(curves=tables[name].groupings[column_key(by)])
    for label, each in series.items():
        _require_values(network, tables, label, each)
    return with_tables(model, tables)


def _key(label: Any) -> str | None:
    return None if label is None else label_key(label)


def _require_values(
    network: Network, tables: Mapping[str, CovariateTable], label: Any, series: Rows
) -> None:
    for covariate in network.covariates:
        table = tables[covariate.name]
        if label is None and None not in table.curves:
            raise no_curve(covariate, table)
        curve = curve_for(covariate, table, label)
        lack = _first_lack(network, covariate.name, curve, series)
        if lack is not None:
            error = no_value(network, covariate, curve, lack)
            raise error if label is None else InputError(f"{error} (Series {label_key(label)!r}.)")


def _first_lack(network: Network, name: str, curve: Curve, series: Rows) -> float | None:
    if name in network.rate_covariates:
        lack = curve.first_lack(network.start_time, series.times[-1])
        if lack is not None:
            return lack
    is_user = [name in names for names in network.column_covariates]
    needed = series.times[~np.isnan(series.rows[:, is_user]).all(axis=1)]
    lacking = needed[np.isnan(curve.at(needed))]
    return float(lacking[0]) if len(lacking) else None


def covariate_digest(model: Model, until: float | None = None) -> str:
    """A hash of the covariates' values, the same in every process. It is "" if there are none.

    Args:
        model: Usually that of one series.
        until: The last time that matters, so that a table which is only extended has not changed.
    """
    end = math.inf if until is None else until
    parts = sorted(
        f"{name} {label} {curve.digest(end)}"
        for name, table in tables_of(model).items()
        for label, curve in table.curves.items()
    )
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:16] if parts else ""
