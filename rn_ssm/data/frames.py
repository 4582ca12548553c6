"""What a DataFrame says: its times and series, in its index or columns, and its file's notes."""

import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rn_ssm.arrays import Floats, Ints
from rn_ssm.data import names
from rn_ssm.data.cells import Column, Origin, as_text, frame_columns
from rn_ssm.data.time_columns import (
    could_be_time,
    direction,
    find_time_columns,
    is_row_count,
    unclear_time,
    with_units,
)
from rn_ssm.data.times import (
    LENGTH_OF,
    SMALLEST_CODED_DATE,
    Times,
    are_first_days,
    is_time,
    read_times,
)
from rn_ssm.errors import InputError, listing
from rn_ssm.findings import Finding, Kind

# The last level of the index, after the time, if rows at one time are readings of one state.
REPLICATE = "replicate"
# The last level of the index of snapshots: how many individuals each row stands for.
INDIVIDUALS = "individuals"
# The key of `Notes` in `DataFrame.attrs`.
NOTES = "rn_ssm"

ONLY_SERIES = (
    "holds snapshots, but this needs a time series. Snapshots go to filter, smooth, fit, sample, "
    "Likelihood and check. For later times, use filter with at=, or simulate."
)


class Notes(dict[str, Any]):
    """What a file said, and its DataFrame cannot. Its values are those of JSON.

    Keys:
        unit, period, is_clock, original: As in `Times`.
        weekday, fingerprints: By which to tell whether labelled periods were moved since.
        unreadable: The messages for columns of text, which are no mistake until observed.
        unnamed: The column that gathers wells or cells, if nothing said what was measured in them.
        had_times: Whether snapshots were read with a time, which `loc` may have dropped since.
        had_weights: Whether snapshots said how many individuals each row has.
        findings: The name of each one's kind, and its subject.
    """

    # pandas copies its attrs in every operation, and `concat` keeps them only if they are equal.
    def __deepcopy__(self, _: Any) -> "Notes":
        return self

    def __eq__(self, other: object) -> bool:
        keys = ("unit", "period", "is_clock")
        return isinstance(other, dict) and all(self.get(key) == other.get(key) for key in keys)

    def __ne__(self, other: object) -> bool:
        return not self == other


class Groups(NamedTuple):
    """Independent series: what they are called, their sorted labels, and each row's position."""

    by: str
    labels: Any
    codes: Ints


class Table(NamedTuple):
    """A DataFrame, and where its rows came from."""

    frame: pd.DataFrame
    source: str = "The data"
    lines: Ints | None = None

    def where(self, row: int) -> str:
        return self.source if self.lines is None else f"{self.source}, line {self.lines[row]}"

    @property
    def notes(self) -> dict[str, Any]:
        return self.frame.attrs.get(NOTES, {})

    @property
    def findings(self) -> list[Finding]:
        """What was left out when it was read."""
        return [Finding(Kind[kind], subject=text) for kind, text in self.notes.get("findings", ())]

    @property
    def has_replicates(self) -> bool:
        """Whether a level 'replicate' follows the time. Before the time, it labels series."""
        levels = self.frame.index.names
        is_last = len(levels) > 1 and names.folded(levels[-1]) == REPLICATE
        return is_last and names.names_time(str(levels[-2]))

    @property
    def has_snapshots(self) -> bool:
        """Whether each row is another individual, or several."""
        return bool(self.frame.index.names[-1] == INDIVIDUALS)

    def groups(self) -> Groups | None:
        """The series that the first level of the index labels, or None if there is only one."""
        index = self.frame.index
        if self.has_snapshots:
            levels = [name for name in index.names[:-1] if name != "time"]
            if not levels:
                return None
            codes, labels = pd.factorize(index.get_level_values(levels[0]), sort=True)
            if len(levels) > 1 or (codes < 0).any():
                raise InputError(f"{self.source}: its index must be (label, time, {INDIVIDUALS}).")
            return Groups(levels[0] or "series", labels, codes)
        if index.nlevels == 1 or (depth := index.nlevels - self.has_replicates) == 1:
            return None
        codes, labels = pd.factorize(index.get_level_values(0), sort=True)
        outer, inner = map(str, index.names[:2])
        kinds = {names.part_named(outer), names.part_named(inner)}
        if depth > 2 or (codes < 0).any():
            advice = (
                f"Index series by (label, time), and readings of one state by (time, {REPLICATE})"
            )
        elif kinds.isdisjoint([None, "time"]) and outer == inner:
            advice = "Name the levels apart, as with data.rename_axis(['year', 'month'])"
        elif kinds.isdisjoint([None, "time"]):
            advice = f"For one series, use rn.read_data(data, time={[outer, inner]!r}). For one in "
            advice += f"each {outer}, use rn.read_data(data, time={inner!r}, by={outer!r})"
        elif names.folded(outer) == "time" or (
            names.names_time(outer)
            and index.names[1] is not None
            and not names.hints_at_time(inner)
        ):
            advice = f"If {inner!r} labels the series, use data.swaplevel()"
        else:
            return Groups(index.names[0] or "series", labels, codes)
        raise InputError(f"{self.source}: its index must be (label, time). {advice}.")


def times_of(
    table: Table, used: Collection[str] = (), found: list[Finding] | None = None
) -> tuple[Times, list[Column]] | None:
    """A table's times, and any columns that gave them. None if it has only row numbers.

    Args:
        table: The data.
        used: The columns that the model uses, which are no times whatever they are called.
        found: Any doubt about the choice is added to it.
    """
    index = table.frame.index
    if table.has_snapshots:
        raise InputError(f"{table.source}: {ONLY_SERIES}")
    if index.nlevels > 1:
        index = index.get_level_values(index.nlevels - 1 - table.has_replicates)
    if not len(index):
        raise InputError(f"{table.source}: expected a list of one or more times.")
    # The usual case needs no search, and `read_data` has already judged the floats that it gives.
    kind = index.dtype.kind if index.name == "time" and isinstance(index.dtype, np.dtype) else ""
    if kind == "f" or (kind == "i" and index[0] < SMALLEST_CODED_DATE):
        return with_notes(Times(index.values), "time", table), []
    groups = table.groups()
    series = None if groups is None else groups.codes
    own = Column("" if index.name is None else str(index.name), index.array, Origin(table.source))
    columns = frame_columns(table.frame, table.source)
    taken = {i for name in used for i in names.matching_columns(name, table.frame.columns.tolist())}
    free = [column for i, column in enumerate(columns) if i not in taken]
    has_time_column = any(names.folded(column.name) == "time" for column in free)
    chosen = []
    if free and own.name != "time" and (has_time_column or not _is_time_index(own)):
        chosen = find_time_columns(free, series, guess=False)
    if not chosen and not _is_time_index(own):
        is_default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
        is_shuffled = index.dtype.kind == "i" and not index.is_monotonic_increasing
        if not own.name and (
            is_default or (is_shuffled and index.min() == 0 and is_row_count(index))
        ):
            return None
        if names.names_labels(own.name):
            raise unclear_time([own, *columns], "The index and the columns are")
        names.refuse_histogram(own.name, table.frame.columns.tolist(), table.source)
    if not own.name and index.dtype.kind in "iu" and not has_time_column:
        first = [
            x for x in columns[:1] if x in free and could_be_time(x) and direction(x, series) == 1
        ]
        _compare_with_index(index, chosen, first, [] if found is None else found)
    times = read_times(with_units(chosen or [own], free), series=series)
    return with_notes(times, (chosen or [own])[0].name, table), chosen


def required_times(
    table: Table, used: Collection[str] = (), found: list[Finding] | None = None
) -> tuple[Times, list[Column]]:
    times = times_of(table, used, found)
    if times is None:
        raise InputError(
            f"{table.source}: has only pandas' row numbers as its index, and no 'time' column. "
            "Use data.set_index(column), or data.rename_axis('time') if those are the times."
        )
    return times


def _is_time_index(index: Column) -> bool:
    """Whether the index is the time, whatever the columns hold. Row numbers and labels are not."""
    if names.hints_at_time(index.name) or index.name == "x" or names.names_axis(index.name):
        return True
    if index.is_typed:
        kind = index.cells.dtype.kind
        return kind in "mMO" or (kind == "f" and not index.name)
    first = as_text(index.cells[0])
    return is_time(first) and not first.isdecimal() and not names.names_labels(index.name)


def _compare_with_index(
    index: pd.Index, chosen: list[Column], rising: list[Column], found: list[Finding]
) -> None:
    """An unnamed index of whole numbers may be what is left of row numbers, or times."""
    rivals = chosen or rising
    if not rivals or len(index) < 2 or np.array_equal(index, rivals[0].cells):
        return
    numbers = np.unique(index.to_numpy())
    is_sparse = len(numbers) > 1 and numbers[-1] >= 2 * len(numbers) and np.diff(numbers).min() > 1
    name = rivals[0].name
    text = (
        f"{rivals[0].origin.source}: the times could be in the column {name!r}, or in the unnamed "
        f"index. Say which with data.set_index({name!r}) or data.rename_axis('time')."
    )
    if is_sparse:
        taken = f"the column {name!r}" if chosen else "the index"
        found.append(Finding(Kind.DATA, subject=f"{text} They were taken from {taken}."))
    elif not chosen:
        raise InputError(text)


def notes_on(times: Times, frame: pd.DataFrame) -> Notes:
    """What `with_notes` needs to give the frame's times, as `times` has them, their meaning."""
    notes = Notes(unit=times.unit, period=times.period, is_clock=times.is_clock)
    if times.unit:
        notes["original"] = list(times.original) or np.unique(times.values).tolist()
    if times.period:
        notes["weekday"] = times.values[0].weekday()
        prints = _fingerprints(times.values, frame)
        notes["fingerprints"] = np.unique(np.concatenate([[], *prints])).tolist()
    return notes


def with_notes(times: Times, name: str, table: Table) -> Times:
    """The times, with what their file said of them, as far as that still holds."""
    notes = table.notes
    kind = times.values.dtype.kind
    if kind == "m":
        return times._replace(is_clock=times.is_clock or bool(notes.get("is_clock")))
    if (
        kind == "M"
        and not times.period
        and notes.get("period")
        and _are_labels(times.values, table)
    ):
        return times._replace(period=notes["period"])
    if kind != "M" and name in ("time", "") and notes.get("unit"):
        return times._replace(unit=notes["unit"], original=notes["original"])
    return times


def _are_labels(days: pd.DatetimeIndex, table: Table) -> bool:
    """Whether the dates still label periods. Users also move them to the periods' ends."""
    notes = table.notes
    period = notes["period"]
    if not are_first_days(days, period) or (
        period == "week" and days[0].weekday() != notes["weekday"]
    ):
        return False

    def were_read_at(dates: pd.DatetimeIndex) -> bool:
        prints = _fingerprints(dates, table.frame)
        return any(len(each) and np.isin(each, notes["fingerprints"]).all() for each in prints)

    return were_read_at(days) or not were_read_at(days - LENGTH_OF[period])


def _fingerprints(days: pd.DatetimeIndex, frame: pd.DataFrame) -> list[Floats]:
    """For each column, a number for each pair of a date and a reading other than 0."""
    ordinals = days.tz_localize(None).to_numpy("datetime64[D]").astype(float)
    columns = (pd.to_numeric(cells, errors="coerce") for _, cells in frame.items())
    readings = (column.to_numpy(float, na_value=np.nan) for column in columns)
    return [(ordinals + np.pi * each)[abs(each) > 0] for each in readings]


def compare_labels(groups: Groups, keys: Any, where: Callable[[int], str]) -> list[Finding]:
    """Refuse labels such as North and north, if their rows could be those of one series.

    `keys` is over the rows, and has no value twice in one series.
    """
    first_like: dict[str, int] = {}
    found = []
    for code, label in enumerate(groups.labels.tolist() if groups.labels.dtype.kind == "O" else ()):
        plain = names.unaccented(as_text(label)).casefold().replace("_", " ").rstrip(".")
        plain = re.sub(r"(?<![\d.,])0+(?=\d)", "", " ".join(plain.split()))  # A01 is A1
        other = first_like.setdefault(plain, code)
        if other == code:
            continue
        rarer, usual = sorted([code, other], key=lambda each: np.sum(groups.codes == each))
        text = (
            f"{where(int(np.argmax(groups.codes == rarer)))}: the {groups.by} "
            f"{groups.labels[rarer]!r} differs from {groups.labels[usual]!r} only in case, "
            "spacing, an accent, a full stop or a leading 0. Spell them alike if they are one"
        )
        if not np.isin(keys[groups.codes == code], keys[groups.codes == other]).any():
            raise InputError(f"{text}, and else rename one.")
        found.append(
            Finding(Kind.DATA, subject=f"{text}. They share times, so they were kept apart.")
        )
    return found[:1]


def totals_among(groups: Groups, table: Table) -> list[Finding]:
    """A finding if a series is called the total, since it then counts the others again."""
    labels = groups.labels.tolist() if groups.labels.dtype.kind == "O" else []
    totals = [label for label in labels if any(map(names.is_total, str(label).split("/")))]
    if len(totals) in (0, len(labels)):
        return []
    is_total = np.isin(groups.codes, [labels.index(label) for label in totals])
    is_read = table.frame.notna().to_numpy()
    in_total, in_others = is_read[is_total].any(axis=0), is_read[~is_total].any(axis=0)
    twice = table.frame.columns[in_total & in_others].tolist()
    alone = table.frame.columns[in_total & ~in_others].tolist()
    remedy = f"leave it out with data.drop({totals!r}, level=0)"
    if alone:
        remedy = f"keep only its {listing(alone)}, with data.loc[{totals!r}, {twice!r}] = None"
    text = (
        f"{table.where(int(is_total.argmax()))}: the series {totals[0]!r} seems to be the sum of "
        f"the others. If so, {remedy}."
    )
    return [Finding(Kind.DATA, subject=text)] if twice else []
