"""Rows that seem to be missing from a regular table, where the model observes incidence."""

import numpy as np

from rn_ssm.arrays import Flags, Floats
from rn_ssm.data.panel import Panel, Series
from rn_ssm.model.expressions import names_in
from rn_ssm.model.network import Network

_FEWEST_ROWS = 4
# Months differ by a tenth, so gaps this close count as equal.
_SAME_GAP = 1.15
_REGULAR_SHARE = 0.7
_OTHER_GAP = 1.75


def uneven_incidence(network: Network, panel: Panel) -> str | None:
    """A warning about the first count of firings that covers another span than most do."""
    counts_firings = [
        not names_in(*each.law.arguments).isdisjoint(network.counters)
        for each in network.observations
        for _ in each.columns
    ]
    for label, series in panel.series.items():
        if len(series.times) < _FEWEST_ROWS:
            continue
        gaps = np.diff(series.times, prepend=network.start_time)
        usual = float(np.median(gaps))
        is_read = ~np.isnan(series.rows[:, counts_firings]).all(axis=1)
        if doubt := _cut_short(series.times[is_read], gaps[is_read]):
            return panel.about(label, doubt)
        odd = np.flatnonzero(is_read & _stands_out(gaps, usual))
        if len(odd):
            return panel.about(label, _describe(panel, series, int(odd[0]), gaps[odd[0]] / usual))
    return None


def _cut_short(times: Floats, spans: Floats) -> str | None:
    """A warning if most counts follow a row of something else, as weekly cases in a daily table."""
    shares = spans[1:] / np.diff(times)
    if len(shares) < 2 or (shares < 1 / _SAME_GAP).mean() < _REGULAR_SHARE:
        return None
    return (
        "Most counts of firings follow a row in which they are empty. That row resets them too, so "
        f"each is taken to cover only {np.median(shares):.0%} of the time since the count before. "
        "If it covers all of it, drop those rows, or move them to the counts' times."
    )


def _stands_out(gaps: Floats, usual: float) -> Flags:
    ratios = gaps / usual
    is_usual = (ratios < _SAME_GAP) & (ratios > 1 / _SAME_GAP)
    is_odd = ratios > _OTHER_GAP
    is_odd[0] |= 0 < ratios[0] < 1 / _OTHER_GAP
    return is_odd & (is_usual.mean() >= _REGULAR_SHARE)


def _describe(panel: Panel, series: Series, row: int, ratio: float) -> str:
    when = f"time {series.times[row]:g}"
    if panel.calendar is not None:
        when = panel.calendar.text(series.times[row])
    since = "the row before"
    remedy = "add each missing row, with an empty cell or a 0"
    if row == 0:
        since = "the model's start"
        remedy = "start the model one period before that row, or add an empty row there"
    return (
        f"The row at {when} is taken to count all firings since {since}, which is {ratio:.2g} "
        f"times the usual gap. If it counts only one period, {remedy}."
    )
