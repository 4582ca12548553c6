"""What all plots share."""

import math
import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot, ticker

from rn_ssm.errors import InputError

# Okabe and Ito's colours and some of Tol's, which people with colour blindness can tell apart. The
# dashes keep methods visible where they agree.
_LINES: dict[str, tuple[str, Any]] = {
    "lna": ("#E69F00", "-"),
    "gpf": ("#0072B2", "--"),
    "qpf": ("#D55E00", "-."),
    "ppf": ("#CC79A7", (0, (5, 1))),
    "gamma": ("#882255", (0, (3, 1, 1, 1))),
    "gamma-closure": ("#999933", (0, (2, 2))),
    "mixture": ("#332288", "-"),
    "exact": ("#444444", "-"),
    "bootstrap": ("#009E73", ":"),
    "block": ("#117733", (0, (4, 1))),
    "bridge": ("#56B4E9", (0, (1, 2))),
}
# Any other method gets one of these, by its name, so that it keeps it from plot to plot.
_OTHER_COLOURS = ("#AA4499", "#117733", "#CC6677", "#44AA99", "#661100", "#6699CC", "#EE3377")
_OTHER_DASHES = ("-", (0, (6, 2)), (0, (4, 1, 1, 1, 1, 1)))
DATA_COLOUR = "#000000"
MARKERS = "os^vD"
GUIDE: dict[str, Any] = {"color": "#888888", "linewidth": 0.8, "zorder": 0}


def family_of(method: str) -> str:
    """A method's label without its size and options."""
    return re.split(r"[:(]", method)[0]


def method_line(method: str) -> dict[str, Any]:
    """The colour and dashes that a method has in every plot."""
    family = "qpf" if method == "ppf:4" else family_of(method)
    if family in _LINES:
        colour, dashes = _LINES[family]
    else:
        key = zlib.crc32(family.encode())
        colour = _OTHER_COLOURS[key % len(_OTHER_COLOURS)]
        dashes = _OTHER_DASHES[key % len(_OTHER_DASHES)]
    return {"color": colour, "linestyle": dashes}


def panels(ax: Any, names: Sequence[str], extra: int = 0) -> list[Any]:
    """The user's Axes, if there is one for each name; or else new ones, and `extra` more."""
    if ax is not None:
        if np.size(ax) < len(names):
            raise InputError(f"ax needs one Axes for each of {list(names)}.")
        return list(np.ravel(ax))
    count = len(names) + extra
    columns = math.ceil(math.sqrt(count / 4))
    rows = math.ceil(count / columns)
    size = 5 * columns + 2.5, max(2.1 * rows + 0.7, 3.4)
    figure = pyplot.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def plain_log_ticks(axis: Any) -> None:
    """Plain numbers on a log axis, at 1, 2 and 5 if it is short."""
    low, high = axis.get_view_interval()
    subdivisions = (1, 2, 5) if high < 150 * low else (1,)
    axis.set_major_locator(ticker.LogLocator(subs=subdivisions))
    axis.set_major_formatter(lambda value, _: np.format_float_positional(value, 10, trim="-"))
    axis.set_minor_formatter(ticker.NullFormatter())


def literal(name: object) -> str:
    """A user's name as plain text: matplotlib reads $…$ as maths, and hides labels like _x."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
