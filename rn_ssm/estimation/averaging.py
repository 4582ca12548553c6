"""A job that is run at each of a posterior's draws, and the mixture of its results."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.data.panel import Panel, Series
from rn_ssm.errors import InputError
from rn_ssm.estimation.estimate import Track
from rn_ssm.estimation.posterior import PosteriorDraws, mixture, over_draws, undrawn_names
from rn_ssm.estimation.series_notes import within
from rn_ssm.filters.driver import combined_diagnostics
from rn_ssm.filters.marginals import Marginals, Samples
from rn_ssm.filters.methods import Method
from rn_ssm.jobs import Workers
from rn_ssm.model.model import Model, bind
from rn_ssm.numerics.seeds import Random
from rn_ssm.verify.search import Answer

# A series' track under one model, as one of so many parts, by a method for each stage of the job.
# If there are several parts, it has Samples.
Part = Callable[[Sequence[Method], Series, int, Model, Random], Track]
# For each stage of the job, the answer whose plan serves for a series under all these models.
Verify = Callable[[Series, list[Model], bool], list[Answer]]
# `auto` verifies at the draws' medians, and at so many of the draws.
_DRAWS_VERIFIED = 3


class Averaging(NamedTuple):
    """The draws to average over, with the seed and the workers for that."""

    draws: PosteriorDraws
    seed: int
    pool: Workers

    def tracks(
        self, model: Model, panel: Panel, part: Part, method: Method | Verify
    ) -> dict[Any, Track]:
        """Each series' mixture of parts, by a named method or verified ones. `part` is pickled."""
        tracks = {}
        for place, (label, series) in enumerate(panel.series.items()):
            draws = self.draws
            if not (draws.shared or draws.own or undrawn_names(model, label, draws)):
                draws = draws._replace(size=1)
            with within(panel, label):
                answers: list[Answer] = []
                if isinstance(method, Method):
                    methods = [method]
                else:
                    answers = method(series, spanning(model, label, draws), draws.size > 1)
                    methods = [x.plan.averaged(draws.size, x is answers[0]) for x in answers]
                work = functools.partial(part, methods, series, draws.size)
                parts, doubts = over_draws(work, model, label, draws, [self.seed, place], self.pool)
            tracks[label] = parts[0]._replace(
                marginals=_mixed([each.marginals for each in parts]),
                loglik=float(np.mean([each.loglik for each in parts])),
                loglik_se=math.hypot(*(each.loglik_se for each in parts)) / len(parts),
                diagnostics=combined_diagnostics([x.diagnostics for x in parts], add_up=False),
                warnings=doubts,
                rows=parts[0].rows and _mixed([each.rows for each in parts]),
            )
            if answers:
                tracks[label] = _with_evidence(tracks[label], answers, methods, draws.size)
        return tracks


def spanning(model: Model, label: Any, draws: PosteriorDraws) -> list[Model]:
    """The series' model at the draws' medians, and at a few draws that have seen its rows."""
    picks = [draws]
    if draws.size > 1 and not undrawn_names(model, label, draws):
        for i in range(0, draws.size, math.ceil(draws.size / _DRAWS_VERIFIED)):
            shared = {name: x[i : i + 1] for name, x in draws.shared.items()}
            own = {name: {k: x[i : i + 1] for k, x in by.items()} for name, by in draws.own.items()}
            picks.append(PosteriorDraws(1, shared, own))
    median, *others = (each.typical(model, [label]).for_series(label) for each in picks)
    return [median, *filter(_is_valid, others)]


def _is_valid(model: Model) -> bool:
    """Draws that are not will be counted and left out."""
    try:
        bind(model)
    except InputError:
        return False
    return True


def _with_evidence(track: Track, answers: list[Answer], methods: list[Method], parts: int) -> Track:
    """The track with what `auto` knows. Of one part, it knows more than the method itself does."""
    choices = {
        "method": " then ".join(dict.fromkeys(map(str, methods))),
        "evidence": "; and then, ".join(each.evidence for each in answers),
    }
    if parts > 1:
        return track._replace(choices=choices)
    past = answers[0]
    return track._replace(choices=choices, loglik_se=past.loglik_se, warnings=past.findings)


def _mixed(parts: list[Any]) -> Marginals:
    return mixture(parts) if isinstance(parts[0], Samples) else parts[0]
