"""The period that each count of firings covers, and so when each counter starts again.

A count covers a period that ends at its row: the one that its line states, or else the week or
month that labels the row, or else its column's own spacing.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Flags, Floats, Numeric
from rn_ssm.data.clock import Calendar
from rn_ssm.data.panel import Panel
from rn_ssm.errors import InputError
from rn_ssm.findings import Finding, Kind
from rn_ssm.model.columns import with_own_counters
from rn_ssm.model.model import Model, network_of
from rn_ssm.model.network import Network
from rn_ssm.model.parts import SINCE_PREVIOUS, Period

_DAY = 86_400
_DAYS_IN = {"week": 7, "month": 365.25 / 12, "quarter": 365.25 / 4, "year": 365.25}


class _Tuning(NamedTuple):
    """Shares are of one period."""

    # February is 11% shorter than March, and the two count as equal gaps.
    alike: float = 0.12
    # The error that each further period of a long gap may add, where their lengths vary.
    drift: float = 0.01
    # For times that were written to a few decimals. A week in years to three may be off by 5%.
    rounding: float = 1e-3
    overlap: float = 0.06
    # A run of equal gaps is a new spacing if it has so many, and would else lack so many readings.
    # With half of the readings missing at random, that begins at one in 2,000.
    # A series' first run may be one shorter, since no spacing comes before it.
    run: int = 3
    run_lacks: int = 8
    # Readings with no spacing may still be meant to have one, if this share of gaps is the least.
    unclear: float = 0.4
    # Each missed reading costs a filter a stop, so no more are put into one gap.
    most_missed: int = 400


_TUNING = _Tuning()


class Spacing(NamedTuple):
    """How long a period is.

    Attributes:
        length: On the model's clock. If it has changed, this is the latest.
        slack: Times this close are one.
        each: That of each reading, if they may differ.
        calendar: With a `unit` such as 'month', it gives the exact lengths.
        shift: One day if the periods end on the last days of months.
    """

    length: float
    slack: float
    each: Floats | None = None
    calendar: Calendar | None = None
    unit: str = ""
    shift: float = 0.0

    @classmethod
    def of(cls, length: float) -> "Spacing":
        return cls(length, _TUNING.rounding * length)

    @classmethod
    def on(cls, calendar: Calendar, unit: str, shift: float = 0.0) -> "Spacing":
        plain = cls.of(_DAYS_IN[unit] * _DAY / calendar.seconds)
        return plain._replace(calendar=calendar, unit=unit, shift=shift)

    def moved(self, times: Floats, count: int) -> Floats:
        """The times so many periods later."""
        if self.calendar is None:
            return times + count * (self.length if self.each is None else self.each)
        return self.calendar.moved(times + self.shift, self.unit, count) - self.shift


class Periods(NamedTuple):
    """Those of one counter in one series.

    Attributes:
        edges: The rising times at which it starts again from 0, after any row there.
        last: The time of its last reading, or else of the model's start.
        spacing: That of later readings. With none, each covers the time since the one before.
    """

    edges: Floats
    last: float
    spacing: Spacing | None

    def until(self, times: Floats) -> tuple[Floats, Flags]:
        """The edges with readings at these later times, and which of them can have one.

        Periods cannot overlap, so of times that are too close, those in step with the data win.
        """
        past = self.edges[self.edges <= self.last]
        if self.spacing is None:
            return np.union1d(past, times), times > self.last
        length, slack = self.spacing.length, self.spacing.slack
        begins = self.spacing.moved(times, -1)
        offsets = np.abs((times - self.last + length / 2) % length - length / 2)
        is_free = begins >= self.last - slack
        is_read = np.zeros(len(times), dtype=bool)
        for i in np.argsort(offsets.clip(max=_TUNING.alike * length), kind="stable"):
            is_read[i] = is_free[i]
            if is_read[i]:
                is_free &= (times <= begins[i] + slack) | (begins >= times[i] - slack)
        edges = _edges(times[is_read], self.last, self.spacing, _TUNING.most_missed)
        return np.union1d(past, _snapped(edges, times, slack)), is_read


def with_periods(model: Model, panel: Panel) -> tuple[Model, Panel]:
    """The data with each series' `periods`, and the model with the counters that those need."""
    if not network_of(model).counters:
        return model, panel
    by_column, panel = _by_column(network_of(model), panel)
    groups = {name: tuple(x.edges.tobytes() for x in every) for name, every in by_column.items()}
    model = with_own_counters(model, groups)
    return model, _by_counter(network_of(model), panel, by_column)


def with_periods_kept(network: Network, panel: Panel) -> Panel:
    """The same for a network whose counters are split enough already."""
    if not network.counters:
        return panel
    by_column, panel = _by_column(network, panel)
    return _by_counter(network, panel, by_column)


def require_periods_of(unit: str, panel: Panel) -> None:
    """Refuse to forecast a labelled week, say, by the counts of a month or of a day."""
    assert panel.calendar is not None
    length = Spacing.on(panel.calendar, unit).length
    spacings = (x.spacing for series in panel.series.values() for x in series.periods or ())
    if other := next((x for x in spacings if x and not _are_alike(x.length, length)), None):
        raise InputError(
            f"times: these are {unit}s, but a count in the data covers "
            f"{other.length * panel.calendar.seconds / _DAY:.3g} days. Give the dates at which "
            "such periods end, and add up their counts if need be."
        )


def period_starts(times: Floats, period: Period, start_time: float) -> Floats:
    """When the period of each of one column's readings begins, over (time,)."""
    spacing = _given(period, None) if period else _spacing(times, start_time, None)
    edges = _periods(times, np.ones(len(times), dtype=bool), start_time, spacing, 1).edges
    return np.append(start_time, edges)[np.searchsorted(edges, times)]


def _by_counter(network: Network, panel: Panel, by_column: dict[str, list[Periods]]) -> Panel:
    reads = list(zip(network.source_columns, network.column_counters, strict=True))
    columns = [
        next(name for name, own in reads if counter in own and name in by_column)
        for counter in range(len(network.counters))
    ]
    series = {
        label: each._replace(periods=tuple(by_column[name][i] for name in columns))
        for i, (label, each) in enumerate(panel.series.items())
    }
    return panel._replace(series=series)


def _by_column(network: Network, panel: Panel) -> tuple[dict[str, list[Periods]], Panel]:
    """Each series' periods, by the first column of each line that counts; and any new findings."""
    by_column = {}
    findings = list(panel.findings)
    for observation in network.own_observations:
        place = network.columns.index(observation.columns[0])
        if not network.column_counters[place]:
            continue
        column = _Column(
            network, panel, place, np.isin(network.source_columns, observation.columns)
        )
        by_column[observation.columns[0]] = [column.periods(label) for label in panel.series]
        findings += column.findings.values()
    return by_column, panel._replace(findings=tuple(findings))


class _Column:
    """One observation of firings, in all the series. `cells` picks its columns from a row."""

    def __init__(self, network: Network, panel: Panel, place: int, cells: Flags) -> None:
        self._name = network.columns[place]
        self._period = network.periods[place]
        self._start = network.start_time
        self._panel = panel
        self._cells = cells
        self._given = _given(self._period, panel)
        self._known: dict[Any, Periods] = {}
        self.findings: dict[Kind, Finding] = {}

    def periods(self, label: Any) -> Periods:
        series = self._panel.series[label]
        is_empty = np.isnan(series.rows)
        key = series.times.tobytes(), is_empty.tobytes()
        if key not in self._known:
            self._known[key] = self._found(label, series.times, is_empty)
        return self._known[key]

    def _found(self, label: Any, times: Floats, is_empty: Flags) -> Periods:
        is_read = ~is_empty[:, self._cells].all(axis=1)
        read = times[is_read]
        if self._period == SINCE_PREVIOUS:
            return _periods(times, is_read, self._start, None, 1)
        if self._given:
            self._require_room(label, read, self._given)
            most = 1 if self._period else _TUNING.most_missed
            return _periods(times, is_read, self._start, self._given, most)

        calendar = self._panel.calendar
        spacing = _spacing(read, self._start, calendar)
        is_due = is_read | is_empty.all(axis=1) | (not len(read))
        if _marks_missed_readings(times[is_due], is_read[is_due], spacing):
            is_read = is_due
            spacing = _spacing(times[is_due], self._start, calendar)
        if spacing is None and is_read.sum() < _TUNING.run:
            spacing = self._shared_spacing(times[is_read])
            if spacing is None and is_read[0] and is_read.sum() > 1:  # then that of the rows
                spacing = _spacing(times, self._start, calendar)
                spacing = spacing and spacing._replace(each=None)
        if spacing is None and _is_unclear(times[is_read]):
            self._note(Finding(Kind.UNCLEAR_PERIOD, None, label, self._name))
        if spacing and len(read) and self._start < read[0] == times[is_read][0]:
            begin = float(spacing.moved(times[is_read], -1)[0])
            if self._start - begin > _TUNING.alike * (read[0] - begin):
                self._note(Finding(Kind.SHORT_PERIOD, read[0], label, self._name, (begin,)))
        return _periods(times, is_read, self._start, spacing, _TUNING.most_missed)

    def _shared_spacing(self, read: Floats) -> Spacing | None:
        """For a series too short to have one: that of the longest, if it fits these readings."""
        longest = self._longest_spacing
        return longest if longest and _counts(np.diff(read), longest.length).all() else None

    @functools.cached_property
    def _longest_spacing(self) -> Spacing | None:
        every = self._panel.series.values()
        read = max((x.times[~np.isnan(x.rows[:, self._cells]).all(axis=1)] for x in every), key=len)
        spacing = _spacing(read, self._start, self._panel.calendar)
        return spacing and spacing._replace(each=None)

    def _require_room(self, label: Any, read: Floats, spacing: Spacing) -> None:
        if not len(read):
            return
        begins = spacing.moved(read, -1)
        previous = np.append(self._start, read[:-1])
        is_cramped = previous - begins > _TUNING.overlap * spacing.length
        if not is_cramped.any():
            return
        i = int(is_cramped.argmax())
        problem = (
            "the model's start. Set an earlier one with a line 'time = ...', leave that row out"
        )
        if i:
            problem = (
                f"its reading at {self._when(previous[i])}. Periods cannot overlap, so keep one "
                "reading in each"
            )
        text = (
            f"At {self._when(read[i])}, {self._name!r} counts from {self._when(begins[i])}, which "
            f"is before {problem}, or end its line with 'since previous'."
        )
        raise InputError(self._panel.about(label, text))

    def _when(self, time: float) -> str:
        calendar = self._panel.calendar
        return f"time {time:g}" + (f" ({calendar.text(time)})" if calendar else "")

    def _note(self, finding: Finding) -> None:
        self.findings.setdefault(finding.kind, finding)


def _given(period: Period, panel: Panel | None) -> Spacing | None:
    """The spacing that a line states, or that the rows' labels do."""
    if isinstance(period, float):
        return Spacing.of(period)
    if panel and panel.period and panel.calendar:
        return Spacing.on(panel.calendar, panel.period)
    return None


def _periods(
    times: Floats, is_read: Flags, start: float, spacing: Spacing | None, most: int
) -> Periods:
    """For one column of these rows, with up to `most` periods in each gap between its readings."""
    read = times[is_read]
    last = float(read[-1]) if len(read) else start
    if spacing is None:
        return Periods(read, last, None)
    edges = _edges(read, start, spacing, most)
    if len(read):  # before the first row, only the first reading's own period matters
        edges = edges[edges >= min(times[0], spacing.moved(read, -1)[0]) - spacing.slack]
    onward = spacing._replace(each=None)
    count = min((times[-1] - last) / onward.length + _TUNING.alike, _TUNING.most_missed)
    later = [onward.moved(np.array([last]), k + 1) for k in range(int(count))]
    edges = _snapped(np.concatenate([edges, *later]), times, spacing.slack)
    return Periods(edges[edges <= times[-1]], last, onward)


def _edges(read: Floats, start: float, spacing: Spacing, most: int) -> Floats:
    """The readings' times, and the starts of up to `most` periods before each."""
    earliest = np.append(start, read)[:-1] + spacing.slack
    edges = [read]
    while len(edges) <= most and len(edges[-1]):
        begins = spacing.moved(read, -len(edges))
        edges.append(begins[begins > earliest])
    return np.concatenate(edges)


def _snapped(edges: Floats, times: Floats, slack: float) -> Floats:
    """In order, and with each that is nearly one of these times moved onto it."""
    nearest = times[np.searchsorted((times[1:] + times[:-1]) / 2, edges)]
    return np.unique(np.where(np.abs(nearest - edges) <= slack, nearest, edges))


def _spacing(read: Floats, start: float, calendar: Calendar | None) -> Spacing | None:
    """The length of each reading's period, if they are regular.

    A gap of several periods has missing readings. Any other, as after a holiday, is one period.
    """
    gaps = np.diff(read)
    usual = _usual_gap(gaps, read[0] - start) if len(gaps) else None
    if usual is None:
        return None
    if calendar and (months := _in_months(read, usual, calendar)):
        return months
    lead = read[0] - start
    local = _local_gaps(gaps, usual, lead)
    lengths = gaps / np.maximum(_counts(gaps, local), 1)
    slack = float(np.abs(lengths - local)[_are_alike(lengths, local)].max(initial=0))
    slack = max(slack, _TUNING.rounding * lengths.min())
    first = lead if np.abs(lengths - lead).min() <= slack else local[0]
    return Spacing(float(local[-1]), slack, each=np.append(first, lengths))


def _usual_gap(gaps: Floats, lead: float) -> float | None:
    """That of most readings, or the least if the others are twice it. `lead` is the first's."""
    if len(gaps) == 1:
        return float(gaps[0]) if _counts(np.array(lead), gaps[0]) else None
    if len(gaps) == 2 and np.isclose(gaps.max(), 2 * gaps.min(), rtol=_TUNING.rounding):
        return float(gaps.min())
    if _are_alike(gaps, lead).any():
        gaps = np.append(gaps, lead)
    counts = _counts(gaps, gaps.min())
    if len(gaps) >= _TUNING.run and counts.min() == 1 and counts.max() <= 2:
        return float(gaps.sum() / counts.sum())
    is_usual = _are_alike(gaps, np.sort(gaps)[len(gaps) // 2])
    return float(gaps[is_usual].mean()) if is_usual.mean() > 0.5 else None


def _local_gaps(gaps: Floats, usual: float, lead: float) -> Floats:
    """The spacing at each gap, which changes where daily reports become weekly ones."""
    is_usual = _are_alike(gaps, usual)
    if is_usual.all():
        return np.full(len(gaps), usual)
    runs = np.cumsum(np.append(False, ~_are_alike(gaps[1:], gaps[:-1])))
    is_opening = (runs == 0) & (gaps > usual) & ~is_usual
    sizes = np.bincount(runs)[runs] + (is_opening & _are_alike(lead, gaps[0]))
    lacks = np.where(gaps < usual, np.inf, sizes * (np.rint(gaps / usual) - 1))
    is_new = (sizes + is_opening >= _TUNING.run) & (lacks >= _TUNING.run_lacks)
    is_set = is_new | (is_usual & (sizes > 1))
    latest = np.maximum.accumulate(np.where(is_set, np.arange(len(gaps)), 0))
    return np.where(is_new[latest] & ~is_usual, gaps[latest], usual)


def _in_months(read: Floats, usual: float, calendar: Calendar) -> Spacing | None:
    """That of readings on the same day, or the last, of each month, quarter or year."""
    day = _DAY / calendar.seconds
    for unit in ("month", "quarter", "year"):
        for shift in (day, 0.0) if _are_alike(usual, _DAYS_IN[unit] * day) else ():
            days = calendar.dates(read + shift).day
            if days.min() == days.max() <= (1 if shift else 28):
                return Spacing.on(calendar, unit, shift)
    return None


def _marks_missed_readings(times: Floats, is_read: Flags, spacing: Spacing | None) -> bool:
    """Whether the wholly empty rows among these stand for readings, or only fill a finer table."""
    if is_read.all():
        return False
    neighbours = np.diff(times)[is_read[1:] & is_read[:-1]]
    if spacing:
        return bool(_are_alike(2 * neighbours, spacing.length).any())
    is_short = is_read.sum() < _TUNING.run and len(times) <= _TUNING.run * is_read.sum()
    return bool(len(neighbours) or is_short or not is_read.any())


def _is_unclear(read: Floats) -> bool:
    """Whether readings with no spacing may be regular ones of which most are missing."""
    gaps = np.diff(read)
    counts = _counts(gaps, gaps.min(initial=np.inf))
    return bool(
        counts.all() and (counts == 1).sum() >= max(_TUNING.unclear * len(gaps), _TUNING.run)
    )


def _counts(gaps: Floats, length: Numeric) -> Floats:
    """How many periods each gap is, or 0 if that is not nearly a whole number."""
    counts = np.rint(gaps / length)
    is_whole = np.abs(gaps / length - counts) <= _TUNING.alike + _TUNING.drift * (counts - 1)
    return np.where(is_whole, counts, 0)


def _are_alike(gaps: Numeric, other: Numeric) -> Any:
    return np.abs(gaps - other) <= _TUNING.alike * other
