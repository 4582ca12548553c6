"""What to advise when a time is repeated. It depends on which column tells the rows apart."""

import itertools
import re
from collections.abc import Collection, Sequence

import pandas as pd

from rn_ssm.arrays import Ints
from rn_ssm.data import names
from rn_ssm.data.cells import Column, is_missing, row_codes
from rn_ssm.data.time_columns import holds_dates
from rn_ssm.data.times import Times

_REPLICATES = re.compile(r"(bio|tech)?rep(s|licates?|lica|eat|etition)?|duplicate|triplicate")
_VARIABLES = re.compile(
    r"variables?|var|names?|observables?|species|measure|parameter|indicator|metric|quantity|"
    r"analyte|marker|target|channel|key|compartment|outcome|readout|type"
)
_VALUES = re.compile(r"values?|val|measurement|reading|result|count|n|y")
_PLACES = re.compile(r"country|region|state|county|city|town|area|site|place|sample|well|cell")
_PEOPLE = re.compile(r"patient|case|person|participant|record|age|sex|gender")
_REPORTS = re.compile(
    r"report.*|issue.*|as|asof|version|vintage|publi.*|release.*|notif.*|updated?"
)
_FREQUENCIES = {None: "D", "week": "7D", "month": "MS", "quarter": "QS", "year": "YS"}
_MOST_LABELS_TRIED = 8
ON_SNAPSHOTS = "If each row is another individual, such as a fixed cell, pass snapshots=True."
_REPLICATE_ADVICE = "If the rows are readings of the same state, pass replicates=True."


def value_columns(free: Sequence[Column]) -> list[Column]:
    """The columns that could hold the values of a long table: one, if it is so named."""
    numeric = [x for x in free if x.name and x.is_numeric and not _speaks_of(x, _REPLICATES)]
    named = [column for column in numeric if _speaks_of(column, _VALUES)]
    return named if len(named) == 1 else numeric


def on_repeats(
    keys: Ints,
    times: Times,
    time: Sequence[Column],
    by: Sequence[str],
    free: Sequence[Column],
    measured: Collection[str] = (),
) -> str:
    """Sentences on what to pass, or to call.

    Args:
        keys: A code for each row's series, variable and time. Some are repeated.
        times: Each row's.
        time: The columns that gave them.
        by: The names of those that already tell series apart.
        free: All the others.
        measured: The names of those that are known to hold readings, and so no labels.
    """
    free = [column for column in free if column.name]
    known = set(map(names.folded, measured))
    splitting = _splitting_columns(keys, [x for x in free if names.folded(x.name) not in known])
    if not known and _is_line_list(free):
        return _on_counting(times, time, by)
    if not splitting:
        is_twice = not _is_unique(row_codes(keys, *(column.text for column in free)))
        return "Remove a row that was entered twice. " * is_twice + _REPLICATE_ADVICE
    second_dates = list(filter(holds_dates, splitting))
    if second_dates and times.values.dtype.kind == "M" and len(time) == 1:
        others = [column.name for column in splitting if column is not second_dates[0]]
        return _on_reports(time[0], second_dates[0], [*by, *others])
    parts = [column for column in splitting if names.names_time(column.name)]
    kinds = {names.part_named(column.name) for column in (*time, *parts)}
    if parts and kinds in ({"week", "day"}, {"month", "day"}):
        spelling = " and ".join(repr(column.name) for column in (*time, *parts))
        return f"If {spelling} spell the time, add a column of years, or one that counts the days."
    if [names.part_named(column.name) for column in time] == ["year"]:
        for each in splitting:
            if each not in parts and names.hints_at_time(each.name) and each.is_numeric:
                remedy = "give each row a date or a decimal year"
                return f"If {each.name!r} counts the parts of a year, {remedy}."
    replicates = [column for column in splitting if _speaks_of(column, _REPLICATES)]
    values = value_columns([column for column in free if column not in splitting])
    variables = [x for x in splitting if _speaks_of(x, _VARIABLES) and not _speaks_of(x, _PLACES)]
    variables = variables[:1] if len(values) == 1 else []
    parts = parts if time else []
    series = [column for column in splitting if column not in parts + replicates + variables]
    steps = []
    if parts:
        order = ["year", "quarter", "month", "week", "day", "date", "hour", "minute", "second"]
        rank = {part: i for i, part in enumerate(order)}
        spelled = sorted(
            (x.name for x in (*time, *parts)), key=lambda x: rank.get(names.part_named(x) or "", 9)
        )
        steps.append(f"time={spelled!r}, which spell the time together")
    if variables:
        long_form = f"names_from={variables[0].name!r} with values_from={values[0].name!r}"
        steps.append(f"{long_form}, to get a column for each")
    if series:
        steps.append(f"by={_one_or_all([*by, *(x.name for x in series)])}, for independent series")
    if replicates:
        steps.append("replicates=True, for readings of one state (separate cultures are series)")
    text = f"Pass {'; and '.join(steps)}. The commands have flags of the same names."
    if series != splitting or any(_speaks_of(column, _PLACES) for column in series):
        return text
    if len(series) == len(values) == 1 and not series[0].is_numeric:
        text += f" If they are what the model observes, pass names_from={series[0].name!r}."
    return f"{text} {_REPLICATE_ADVICE}"


def _is_line_list(free: Sequence[Column]) -> bool:
    """Whether each row is a person or a case, and holds no count."""
    numeric = [x for x in free if x.is_numeric and not names.names_row_numbers(x.name)]
    measured = [x for x in numeric if not (_speaks_of(x, _PEOPLE) or names.names_labels(x.name))]
    is_counted = any(_speaks_of(x, _VALUES) for x in numeric)
    identifies = any(
        _speaks_of(x, _PEOPLE) and names.names_labels(x.name) and len(set(x.text)) == len(x)
        for x in free
    )
    return not is_counted and (identifies or not measured)


def _on_counting(times: Times, time: Sequence[Column], by: Sequence[str]) -> str:
    call = _call([column.name for column in time], by)
    values = times.values
    if isinstance(values, pd.DatetimeIndex):
        step = _FREQUENCIES[times.period]
        counted = f".resample({step!r}, level='time').size()"
        if by:
            counted = f".groupby(level=[0, 1]).size().unstack(0).resample({step!r}).sum().unstack()"
    else:
        counted = ".groupby(level='time').size()"
        if not by and values.dtype.kind == "f" and (values % 1 == 0).all():
            span = f"range({values.min():.0f}, {values.max() + 1:.0f})"
            counted += f".reindex({span}, fill_value=0)"
    return (
        "Each row seems to be one case, as in a line list. Count the rows at each time, with "
        f"{call}{counted}.to_frame('cases')."
    )


def _on_reports(time: Column, other: Column, by: Sequence[str]) -> str:
    is_swapped = _speaks_of(time, _REPORTS) and not _speaks_of(other, _REPORTS)
    reference, report = (other, time) if is_swapped else (time, other)
    call = _call([reference.name], by)
    is_sortable = report.is_typed or all(re.match(r"\d{4}-\d\d-\d\d", x) for x in report.sample)
    order = f".sort_values({report.name!r})" if is_sortable else ""
    grouped = f".groupby(level={'[0, 1]' if by else 0})"
    return (
        f"Each {reference.name!r} has a row for each {report.name!r}. If a later row revises the "
        f"count, keep the last, with {call}{order}{grouped}.last(). If it adds to the count, use "
        f"{call}{grouped}.sum(numeric_only=True)."
    )


def _call(time: Sequence[str], by: Sequence[str]) -> str:
    series = f", by={_one_or_all(by)}" if by else ""
    return f"rn.read_data(data, time={_one_or_all(time)}{series}, replicates=True)"


def _one_or_all(listed: Sequence[str]) -> str:
    return repr(listed[0] if len(listed) == 1 else list(listed))


def _splitting_columns(keys: Ints, free: Sequence[Column]) -> list[Column]:
    """The fewest columns of labels that tell apart all the rows with one key."""
    codes = {column: row_codes(column.text) for column in free if _is_label(column)}
    within_keys = {column: row_codes(keys, own).max() for column, own in codes.items()}
    useful = [column for column in codes if within_keys[column] > keys.max()]
    # A column of labels has few values, where one of measurements has many.
    useful.sort(key=lambda column: (not _has_telling_name(column), codes[column].max()))
    for size in (1, 2, 3):
        for chosen in itertools.combinations(useful[:_MOST_LABELS_TRIED], size):
            if _is_unique(row_codes(keys, *(codes[column] for column in chosen))):
                return [column for column in free if column in chosen]
    # The labels may leave replicates, or the odd duplicate.
    worded = [column for column in useful if not column.is_numeric]
    return sorted(worded, key=lambda column: -within_keys[column])[:1]


def _is_label(column: Column) -> bool:
    distinct = set(column.text)
    if not column.is_numeric:
        return "" not in distinct
    # Numbered series come back at each time, and are whole.
    is_numbering = 2 * len(distinct) <= len(column) and all(cell.isdecimal() for cell in distinct)
    return not any(map(is_missing, distinct)) and (is_numbering or _has_telling_name(column))


def _has_telling_name(column: Column) -> bool:
    is_named = names.names_time(column.name) or names.names_labels(column.name)
    is_named |= any(_speaks_of(column, kind) for kind in (_REPLICATES, _VARIABLES, _PLACES))
    return is_named and not _speaks_of(column, _VALUES)


def _speaks_of(column: Column, kind: re.Pattern[str]) -> bool:
    return any(map(kind.fullmatch, names.words(column.name)))


def _is_unique(codes: Ints) -> bool:
    return bool(codes.max() + 1 == len(codes))
