"""Errors and warnings that say which of several series they are about."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from rn_ssm.data.panel import Panel
from rn_ssm.errors import FilterError, FilterWarning, listing

_SERIES_SHOWN = 2
_TIME = re.compile(r"(?<=\b[Aa]t time )\d+(\.\d+)?(?=[,: ])")


def within(panel: Panel, label: Any) -> AbstractContextManager[None]:
    """Puts the name of one of several series, and any dates, into a FilterError."""
    if panel.by is None and panel.calendar is None:
        return nullcontext()
    return _placing(panel, label)


@contextmanager
def _placing(panel: Panel, label: Any) -> Iterator[None]:
    try:
        yield
    except FilterError as error:
        raise FilterError(_placed(panel, label, str(error))) from None


def gathered(panel: Panel, found: Mapping[Any, list[str]]) -> list[str]:
    """The warnings about the first few series that have any, and the names of the others."""
    labels = [label for label in found if found[label]]
    shown = labels[:_SERIES_SHOWN]
    texts = [_placed(panel, label, text) for label in shown for text in found[label]]
    if len(labels) > len(shown):
        texts.append(f"There are also doubts about {panel.by} {listing(labels[_SERIES_SHOWN:])}.")
    return texts


def warn_of(texts: list[str], method: object, stacklevel: int = 3) -> None:
    for text in texts:
        warnings.warn(f"{method}: {text}", FilterWarning, stacklevel=stacklevel)


def _placed(panel: Panel, label: Any, text: str) -> str:
    """The text with its series' name, and with dates where the data have them."""
    if (calendar := panel.calendar) is not None:
        text = _TIME.sub(lambda time: f"{time[0]} ({calendar.text(float(time[0]))})", text)
    return panel.about(label, text)
