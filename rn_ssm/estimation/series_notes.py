"""Errors and warnings that say which of several series they are about, and on which date."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from rn_ssm.data.panel import Panel
from rn_ssm.errors import FilterError, FilterWarning
from rn_ssm.findings import Finding, worded


def within(panel: Panel, label: Any) -> AbstractContextManager[None]:
    """Puts the name of one of several series, and any date, into a FilterError."""
    if panel.by is None and panel.calendar is None:
        return nullcontext()
    return _placing(panel, label)


@contextmanager
def _placing(panel: Panel, label: Any) -> Iterator[None]:
    try:
        yield
    except FilterError as error:
        text = str(error)
        if panel.calendar is not None and error.time is not None:
            text += f" Time {error.time:g} is {panel.calendar.text(error.time)}."
        raise type(error)(panel.about(label, text)) from None


def texts_of(panel: Panel, findings: Iterable[Finding]) -> list[str]:
    """The wording of some findings, with the panel's names of series and its dates."""
    return worded(findings, panel.by, None if panel.calendar is None else panel.calendar.text)


def reported(
    panel: Panel, findings: Iterable[Finding], method: object, stacklevel: int = 3
) -> list[str]:
    """A result's `warnings`: those about the data, then these. Each is given as a FilterWarning."""
    about_data = texts_of(panel, getattr(panel, "findings", ()))
    for text in about_data:
        warnings.warn(text, FilterWarning, stacklevel=stacklevel)
    about_runs = texts_of(panel, findings)
    warn_of(about_runs, method, stacklevel + 1)
    return about_data + about_runs


def warn_of(texts: list[str], method: object, stacklevel: int = 3) -> None:
    """Give each text as a FilterWarning, after the method's name."""
    for text in texts:
        warnings.warn(f"{method}: {text}", FilterWarning, stacklevel=stacklevel)
