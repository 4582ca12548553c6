"""A model's own dates, beside data that have a time zone."""

from rn_ssm.data.panel import Panel
from rn_ssm.formats.rn.times import looks_like_date
from rn_ssm.model.model import Model, network_of, tables_of


def missed_clock_change(model: Model, panel: Panel) -> str | None:
    """A warning if the data's clocks change, while the model has dates that cannot follow them."""
    calendar = panel.calendar
    if calendar is None or calendar.origin.tz is None:
        return None
    events = network_of(model).events
    unzoned = [f"the event ({x.where})" for x in events if looks_like_date(x.trigger.text)]
    for name, table in tables_of(model).items():
        if table.origin is not None and table.origin.tzinfo is None:
            unzoned.append(f"the table of {name!r}")
    if not unzoned:
        return None
    for series in panel.series.values():
        for date in calendar.dates(series.times):
            if date.utcoffset() != calendar.origin.utcoffset():
                return (
                    f"The data's clocks change by {date:%Y-%m-%d}, but {unzoned[0]} has no time "
                    "zone, and stays on the clock of the model's start. To count by the wall "
                    "clock throughout, use data.tz_localize(None)."
                )
    return None
