"""What differs between the series of one model: values of their own, and covariates' tables."""

import datetime
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from rn_ssm.errors import InputError, listing
from rn_ssm.model.curves import Curve
from rn_ssm.model.expressions import number_text
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Covariate, quoted

# For each name, its value in each series that has one of its own, by `label_key`.
SeriesValues = Mapping[str, Mapping[str, float]]
# A curve for each series, by `label_key`. The one under None serves all that have none.
Curves = Mapping[str | None, Curve]

# This keeps a printed line far below the reader's limit.
_KNOTS_PER_LINE = 2000


class CovariateTable(NamedTuple):
    """All that is known of one covariate.

    Attributes:
        curves: Those in use.
        groupings: The curves by each column that could label series. The data's `by` picks one.
        is_from_data: Whether it was taken from the data, so that other data replace it.
        origin: The instant from which its times count, in their zone, if they were dates.
        period: What its rows were labelled by, such as "week", if not by instants.
    """

    curves: Curves
    groupings: Mapping[str, Curves] = {}
    is_from_data: bool = False
    origin: datetime.datetime | None = None
    period: str | None = None


def column_key(name: Any) -> str:
    """A column's name, without the differences of case and spacing that people overlook."""
    return re.sub(r"[\s_-]+", "_", str(name)).casefold()


def label_key(label: Any) -> str:
    """A series' label as text, so that 3, 3.0 and "3" are one series."""
    if isinstance(label, numbers.Real) and not isinstance(label, numbers.Integral):
        return number_text(float(label))
    return "".join(each if each.isprintable() else " " for each in str(label))


def curve_for(covariate: Covariate, table: CovariateTable, label: Any) -> Curve:
    curve = table.curves.get(label_key(label), table.curves.get(None))
    if curve is None:
        raise InputError(
            f"{covariate.where}: the table of {covariate.name!r} has no series "
            f"{label_key(label)!r}. It has {listing(table.curves)}."
        )
    return curve


def no_curve(covariate: Covariate, table: CovariateTable | None) -> InputError:
    """Why a model cannot run with this covariate yet."""
    if table is None:
        return InputError(
            f"{covariate.where}: the covariate {covariate.name!r} has no values. They come from "
            "the data's column of that name, from model.with_covariates(frame), or from a line "
            f"""'covariate {covariate.name} from "file.csv"'."""
        )
    return InputError(
        f"{covariate.where}: the covariate {covariate.name!r} has a table for each of the series "
        f"{listing(table.curves)}. Choose one with model.for_series(label), or label the data's "
        "series, as in read_data(..., by=column).loc[[label]]."
    )


def no_value(network: Network, covariate: Covariate, curve: Curve, time: float) -> InputError:
    """Why a curve has no value at a time at which one is needed."""
    first = curve.times[0]
    last = curve.times[-1]
    if first <= time <= last:
        cause = "its table has a gap there. Fill in the empty cell"
    else:
        span = f"from {_time_text(network, first)} to {_time_text(network, last)}"
        cause = f"its table runs {span}. Extend the table"
        if time < first:
            cause += ", or start later with a line 'time = ...'"
    return InputError(
        f"{covariate.where}: the covariate {covariate.name!r} is needed at time "
        f"{_time_text(network, time)}, but {cause}."
    )


def _time_text(network: Network, time: float) -> str:
    text = f"{time:.12g}"
    if isinstance(network.start, datetime.datetime):
        try:
            date = network.start + time * network.unit_length
        except (OverflowError, ValueError):
            return text
        text += f" ({date.isoformat(timespec='seconds').removesuffix('T00:00:00')})"
    return text


def printed_lines(values: SeriesValues, tables: Mapping[str, CovariateTable]) -> Iterator[str]:
    """These as lines of a model file. Tables from the data stay with the data."""
    for name, own in values.items():
        for series, value in own.items():
            yield f"{name} = {number_text(value)} for {quoted(series)}"
    for name, table in tables.items():
        if table.is_from_data:
            continue
        for label, curve in table.curves.items():
            suffix = "" if label is None else f" for {quoted(label)}"
            knots = zip(curve.times.tolist(), curve.values.tolist(), strict=True)
            cells = [f"{number_text(time)}: {number_text(value)}" for time, value in knots]
            for first in range(0, len(cells), _KNOTS_PER_LINE):
                listed = ", ".join(cells[first : first + _KNOTS_PER_LINE])
                yield f"covariate {name} = {listed}{suffix}"
