"""Values that a model has for single series, and that the data's labels seem to miss."""

import difflib
import re

from rn_ssm.data.panel import Panel
from rn_ssm.errors import listing
from rn_ssm.model.series import SeriesValues, column_key, label_key

# difflib's ratio for one letter missing from four.
_ALIKE = 0.85
_MOST_COMPARED = 200


def missed_values(series_values: SeriesValues, panel: Panel) -> str | None:
    """A warning about the first name whose own values were probably meant to be used.

    Data may lack some of a model's series and have new ones, so only a near miss counts.
    """
    for name, own in series_values.items():
        if not own:
            continue
        if panel.by is None:
            return (
                f"{name!r} has values for the series {listing(own)}, but the data have no labels, "
                "so none of those is used. Choose one with model.for_series(label), or keep the "
                "label, as in data.loc[[label]]."
            )
        labels = dict.fromkeys(map(label_key, panel.series))
        unused = [label for label in own if label not in labels][:_MOST_COMPARED]
        lacking = [label for label in labels if label not in own][:_MOST_COMPARED]
        for label in lacking:
            for other in unused:
                if _are_alike(label, other):
                    return (
                        f"{name!r} has a value for {other!r}, which is not used for the data's "
                        f"{panel.by} {label!r}. If they are one series, spell them alike."
                    )
    return None


def _are_alike(first: str, second: str) -> bool:
    """Labels with different numbers in them, as cell 1 and cell 11, are different series."""
    if _numbers(first) != _numbers(second):
        return False
    return difflib.SequenceMatcher(None, _letters(first), _letters(second)).ratio() >= _ALIKE


def _letters(label: str) -> str:
    return re.sub(r"\d+|_", "", column_key(label))


def _numbers(label: str) -> list[str]:
    return [digits.lstrip("0") for digits in re.findall(r"\d+", label)]
