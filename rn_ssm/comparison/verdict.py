"""The rule that says whether a method is adequate, and its result in words."""

import math
from typing import Any, NamedTuple

import pandas as pd

# An error of a quarter of an sd adds 6% to the mean squared error of the exact filter.
ADEQUATE_ERROR = 0.25
ADEQUATE_LOGLIK_ERROR = 1.0
# The replicates on which a reference collapses are the hard ones, so few may be left out.
_MOST_COLLAPSED = 0.1


class OwnErrors(NamedTuple):
    """The reference's errors in the means and in the log-likelihood, and how often it collapsed."""

    mean: float
    loglik: float
    collapsed_share: float = 0.0


def judgement(figures: pd.Series, own: OwnErrors) -> str:
    """A reference whose own error is over half a limit cannot show that a method is within it."""
    if figures["failures"]:
        return "not adequate"
    error = figures.get("error", math.nan)
    if math.isnan(error) or own.collapsed_share == 1:
        return "undecided"
    if error > ADEQUATE_ERROR + 2 * own.mean:
        return "not adequate"
    if own.mean > ADEQUATE_ERROR / 2:
        return "undecided"
    if error > math.hypot(ADEQUATE_ERROR, own.mean):
        return "not adequate"
    if own.collapsed_share > _MOST_COLLAPSED:
        return "undecided"
    if misses_likelihood(figures, own) or own.loglik > ADEQUATE_LOGLIK_ERROR / 2:
        return "counts only"
    return "adequate"


def misses_likelihood(figures: pd.Series, own: OwnErrors) -> bool:
    """Whether the log-likelihood's root mean square error is known to be over its limit."""
    scatter = figures.get("loglik_sd", math.nan)
    error = math.hypot(figures.get("loglik_bias", math.nan), 0 if math.isnan(scatter) else scatter)
    return own.collapsed_share < 1 and error > math.hypot(ADEQUATE_LOGLIK_ERROR, own.loglik)


def cheapest(summary: pd.DataFrame, verdict: str) -> str | None:
    """The fastest method that has this verdict."""
    seconds = summary.loc[summary["verdict"] == verdict, "seconds"]
    return seconds.idxmin() if len(seconds) else None


def recommendation(summary: pd.DataFrame) -> str:
    if name := cheapest(summary, "adequate"):
        seconds = _rough(summary.loc[name, "seconds"])
        return f"Use {name}: it is the cheapest adequate method here, at {seconds} s a run."
    remedy = "Try more particles, or methods='all'."
    if name := cheapest(summary, "counts only"):
        return f"No method is shown to be adequate, but {name} is for the counts. {remedy}"
    if (summary["verdict"] == "undecided").any():
        return "No method can be recommended without a better reference, such as 'bridge:100000'."
    return f"None of these methods is adequate. {remedy}"


def sentence(method: Any, figures: pd.Series, runs: pd.DataFrame) -> str:
    words = {"counts only": "adequate for the counts, but not shown to be so for the likelihood"}
    text = f"{method}: {words.get(figures['verdict'], figures['verdict'])}."
    if figures["failures"]:
        reason = runs["failure"].dropna().iloc[0]
        return f"{text} It failed in {figures['failures']} of {len(runs)} runs. {reason}"
    if math.isnan(figures.get("error", math.nan)):
        return f"{text} It has no reference to be judged by."
    if figures["verdict"] == "undecided":
        return f"{text} The reference is too poor to judge it by."
    scatter = f" ± {_rough(figures['loglik_sd'])}" if figures["loglik_sd"] > 0 else ""
    text += (
        f" Its means are off by {_rough(figures['error'])} sds, and its log-likelihood by "
        f"{_rough(figures['loglik_bias'])}{scatter}."
    )
    if figures["worth"] < 10:
        return f"{text} It is worth fewer than 10 particles."
    if figures["worth"] < math.inf:
        return f"{text} It is worth about {_rough(figures['worth'])} particles."
    return text


def _rough(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"
