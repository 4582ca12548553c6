"""What methods chose by themselves, over several series, as a result shows it."""

from collections.abc import Mapping, Sequence
from typing import Any

from rn_ssm.errors import listing

_METHODS_SHOWN = 3


def merged_choices(every: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Where the series differ, each setting has a list."""
    merged = {}
    for name in dict.fromkeys(name for each in every for name in each):
        values = [each.get(name) for each in every]
        merged[name] = values if any(x != values[0] for x in values) else values[0]
    return merged


def methods_used(named: str, every: Sequence[Mapping[str, Any]]) -> str:
    """The method that was named, or else those that `auto` chose."""
    chosen = dict.fromkeys(each["method"] for each in every if "evidence" in each)
    return listing(chosen, _METHODS_SHOWN) or named


def evidence_lines(every: Sequence[Mapping[str, Any]]) -> list[str]:
    """Why each of the first few methods that `auto` chose can be trusted."""
    by_method: dict[str, list[str]] = {}
    for choices in every:
        if "evidence" in choices:
            by_method.setdefault(choices["method"], []).append(choices["evidence"])
    lines = []
    for name, found in list(by_method.items())[:_METHODS_SHOWN]:
        among = f" for {len(found)} series. In the first," if len(every) > 1 else ":"
        lines.append(f"auto chose {name}{among} {found[0]}.")
    return lines
