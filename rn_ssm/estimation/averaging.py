"""A job that is run at each of a posterior's draws, and the mixture of its results."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.data.panel import Panel, Series
from rn_ssm.estimation.estimate import Track, combined_diagnostics
from rn_ssm.estimation.posterior import PosteriorDraws, mixture, over_draws, undrawn_names
from rn_ssm.estimation.series_notes import within
from rn_ssm.filters.marginals import Marginals, Samples
from rn_ssm.findings import as_findings
from rn_ssm.jobs import Workers
from rn_ssm.model.model import Model
from rn_ssm.numerics.seeds import Random

# A series' track under one model, as one of so many parts. If there are several, it has Samples.
Part = Callable[[Series, int, Model, Random], Track]


class Averaging(NamedTuple):
    """The draws to average over, with the seed and the workers for that."""

    draws: PosteriorDraws
    seed: int
    pool: Workers

    def tracks(self, model: Model, panel: Panel, part: Part) -> dict[Any, Track]:
        """Each series' mixture of parts. `part` must be picklable."""
        tracks = {}
        for place, (label, series) in enumerate(panel.series.items()):
            draws = self.draws
            if not (draws.shared or draws.own or undrawn_names(model, label, draws)):
                draws = draws._replace(size=1)
            work = functools.partial(part, series, draws.size)
            with within(panel, label):
                parts, doubts = over_draws(work, model, label, draws, [self.seed, place], self.pool)
            tracks[label] = parts[0]._replace(
                marginals=_mixed([each.marginals for each in parts]),
                loglik=float(np.mean([each.loglik for each in parts])),
                loglik_se=math.hypot(*(each.loglik_se for each in parts)) / len(parts),
                diagnostics=combined_diagnostics([x.diagnostics for x in parts], add_up=False),
                warnings=as_findings(doubts),
                rows=parts[0].rows and _mixed([each.rows for each in parts]),
            )
        return tracks


def _mixed(parts: list[Any]) -> Marginals:
    return mixture(parts) if isinstance(parts[0], Samples) else parts[0]
