"""Findings: the reasons to doubt a result, as data, and their wording."""

import enum
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from rn_ssm.errors import listing

_SERIES_SHOWN = 2
_POOR_THERE = "The model or the approximation is poor there: compare with 'exact' or 'bootstrap'."


@enum.unique
class Kind(enum.Enum):
    """Each kind of finding, with its wording.

    `{time}` and `{subject}` are the finding's own, and `{0}`, `{1}`, ... are its `details`.
    """

    # From a user's filter, which words its own.
    NOTE = "{subject}"

    # About the data.
    DATA = "{subject!s}"  # the conversion keeps it from being an alias of NOTE
    ROW_LEFT_OUT = "{subject} was left out, as a total or other summary."
    REST_LEFT_OUT = (
        "{subject}: the table ends here, and what follows was left out. For a later table, pass "
        "its title as sheet= or --sheet."
    )
    NOT_WELLS = (
        "{subject} are left out, and only the wells are taken as series. To take those too, name "
        "them like wells."
    )

    # About a row and its prediction.
    SURPRISING_ROW = "At {time}, {subject} was over {0:g} sds from its prediction. " + _POOR_THERE
    FAR_DATA = "At {time}, the data lie far from the model. Check that row and the parameters."
    IMPOSSIBLE_DATA = (
        "At {time}, {subject} has a value that is impossible, given the start, the reactions and "
        "the earlier rows. Check that row and the starting counts."
    )
    IMPOSSIBLE_READING = (
        "At {time}, {subject} has a value that is impossible, given the start, the reactions and "
        "the earlier rows. The true likelihood is 0, which this approximation does not show. Check "
        "that row and the starting counts."
    )
    UNFITTED_ROWS = (
        "At {time} begins a run of rows that no state of the belief fits. If it has lost a state "
        "that does, the estimates and the log-likelihood are wrong. Check those rows and the "
        "parameters, or try 'exact'."
    )

    # About a belief of moments.
    DIVERGENCE = (
        "At {time}, the belief about {subject} spread well below 0, and a rate is not linear in "
        "it. The filter has diverged, so its estimates and likelihood may be far off from there "
        "on. Use 'bootstrap', whose counts are never negative.{0}"
    )
    NEGATIVE_MEAN = "At {time}, the mean of {subject} fell below 0 and was clipped. " + _POOR_THERE
    NEGATIVE_RATE = "At {time}, the propensity of {subject} was negative. " + _POOR_THERE
    SHARP_READING = (
        "At {time}, the row tells single counts of {subject} apart, which a normal belief cannot. "
        "Its log-likelihood may be off by 1 or more at each such row. Use 'mixture', 'exact' or "
        "'bootstrap', or read the count with Exactly."
    )
    NEGATIVE_EVENT = (
        "At {time}, an event takes part of the belief about {subject} below 0, where a simulation "
        "would stop. Write max(0, ...) around its new value if it can be negative."
    )
    RANDOM_SWITCH = (
        "A rate switches at a time that depends on {subject}, whose spread this method ignores. "
        "Compare with 'mixture' or 'bootstrap'."
    )

    # About a method's own measure of its error.
    TRUNCATION = (
        "Dropped states may raise the log-likelihood by as much as {0:.2g}. The data are very "
        "surprising: check them and the parameters."
    )
    COARSE_MIXTURE = (
        "A run at another resolution differs by {0:.2g} sds in the means, most at {time}, and by "
        "{1:.2g} in the log-likelihood. Try 'mixture:{2}', or compare with 'bootstrap'."
    )
    UNCHECKED_MIXTURE = "The error is unknown, since the run that checks it failed. {subject}"

    # About particles.
    FEW_PARTICLES = (
        "At {time}, the {0} particles had an effective sample size of only {1:.1f}, so the "
        "estimates and the log-likelihood are unreliable. Use more particles, or check that row."
    )
    ROW_BEYOND_PARTICLES = (
        "At {time}, the row is far from all {0} particles. If they have lost a state that explains "
        "it, the estimates and the log-likelihood are wrong. Check that row and the parameters, or "
        "try 'exact'."
    )
    FEW_ANCESTORS = (
        "Only {0} of the {1} particles at some time survive as ancestors, so the smoothed "
        "estimates there are unreliable. Use more particles, or 'exact'."
    )
    DEAD_RUNS = "{0} of {1} runs count as a likelihood of 0. {subject}"

    # About the periods of counts.
    SHORT_PERIOD = (
        "The first {subject!r}, at {time}, counts only from the model's start, which is inside its "
        "period. If the process ran before that, start the model at time {0:g}."
    )
    UNCLEAR_PERIOD = (
        "{subject!r} has no clear spacing, so each count covers the time since the one before. "
        "End its line with 'since previous' to confirm that, or with 'over' and its period."
    )
    OVERLAPPING_PERIOD = (
        "{subject!r} is not forecast at {time}, since that period overlaps another. For counts "
        "from each time to the next, end its line with 'since previous'."
    )


class Finding(NamedTuple):
    """One reason to doubt a result. `str` words it.

    Attributes:
        kind: What was found.
        time: When it first happened, on the model's clock, if it has a time.
        series: The label of the series that it is about, if there are several.
        subject: The species, column, reaction or file that it is about.
        details: The figures and names that the kind's wording takes, in its order.
        cases: How often it happened.
    """

    kind: Kind
    time: float | None = None
    series: Any = None
    subject: str = ""
    details: tuple[Any, ...] = ()
    cases: int = 1

    def text(self, date: Callable[[float], str] | None = None) -> str:
        """Its sentences, without the series. `date` words a time as a date, to stand beside it."""
        time = ""
        if self.time is not None:
            time = f"time {self.time:g}" + (f" ({date(self.time)})" if date else "")
        if self.cases > 1:
            time += f" (first of {self.cases} such cases)"
        return self.kind.value.format(*self.details, time=time, subject=self.subject)

    def __str__(self) -> str:
        return self.text()


def as_findings(doubts: Iterable[Finding | str] | str | None, series: Any = None) -> list[Finding]:
    """Findings about this series, from findings or plain texts, or from one text or none."""
    every = [doubts] if isinstance(doubts, str) else doubts or ()
    typed = (x if isinstance(x, Finding) else Finding(Kind.NOTE, subject=str(x)) for x in every)
    return [each if series is None else each._replace(series=series) for each in typed]


def noted(findings: tuple[Finding, ...], new: Finding | None) -> tuple[Finding, ...]:
    """These findings and any new one, which only adds a case if one of its kind is among them."""
    if new is None:
        return findings
    if all(each.kind is not new.kind for each in findings):
        return (*findings, new)
    return tuple(x._replace(cases=x.cases + 1) if x.kind is new.kind else x for x in findings)


def worded(
    findings: Iterable[Finding], by: str | None = None, date: Callable[[float], str] | None = None
) -> list[str]:
    """A text for each finding. Beyond the first few series, the others are only named.

    Args:
        findings: In the order to show them.
        by: The column that labels the series, as in "In town London: ...".
        date: Words a time as a date, if the data had dates.
    """
    texts = []
    ranks: dict[Any, int] = {}
    for finding in findings:
        if by is None or finding.series is None:
            texts.append(finding.text(date))
        elif ranks.setdefault(finding.series, len(ranks)) < _SERIES_SHOWN:
            texts.append(f"In {by} {finding.series}: {finding.text(date)}")
    if len(ranks) > _SERIES_SHOWN:
        texts.append(f"There are also doubts about {by} {listing(list(ranks)[_SERIES_SHOWN:])}.")
    return texts
