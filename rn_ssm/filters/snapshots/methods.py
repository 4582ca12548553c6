"""Which methods take snapshots, and what each makes of them."""

from typing import Any

import numpy as np

from rn_ssm.data.panel import Panel, Series
from rn_ssm.errors import FilterError, InputError
from rn_ssm.filters.base import Filter
from rn_ssm.filters.master_equation.filter import ExactFilter
from rn_ssm.filters.methods import Method, as_method, method
from rn_ssm.filters.snapshots.likelihood import SnapshotLikelihood, described
from rn_ssm.filters.snapshots.scores import Densities, Scored
from rn_ssm.model.features import FEATURES
from rn_ssm.model.model import bind
from rn_ssm.model.network import Network
from rn_ssm.numerics.seeds import Random
from rn_ssm.simulation.paths import whole_paths

# Multiplications between two times, for each unit of the budget of `auto`: some seconds.
_WORK = 1e10
# The densities of an individual must add up to so many times the highest.
_FEWEST_PARTICLES = 4.5
_EVIDENCE = "the states that were left out cannot add 1e-6 to any snapshot's log-likelihood"


def for_snapshots(asked: Method, panel: Panel, network: Network) -> tuple[Method, dict[str, str]]:
    """The method to use on these data; and the evidence, if they are snapshots under `auto`."""
    if not panel.has_snapshots or asked.name in ("exact", "bootstrap"):
        return asked, {}
    if not asked.is_auto:
        raise InputError(
            f"{asked.label!r} cannot honour snapshots, which need the whole distribution of the "
            "counts. Use 'exact', or name no method."
        )
    for feature in as_method("exact").unhonoured(network):
        words, lines = FEATURES[feature]
        raise InputError(
            f"{next(iter(lines(network)))}: a verified likelihood of snapshots needs the master "
            f"equation, which cannot honour {words}. `filter` and `check` can simulate, "
            "unchecked, with method='bootstrap:100000'."
        )
    exact = method("exact", "exact", max_work=_WORK * asked.options.get("budget", 1))
    return exact, {"method": "exact", "evidence": _EVIDENCE}


def solved(engine: Filter[Any], series: Series, rng: Random) -> list[Scored]:
    """Each time's distribution and scores, by the master equation or else by simulated paths."""
    bound = bind(engine.model)
    if isinstance(engine, ExactFilter):
        return SnapshotLikelihood(bound.network, series, engine.max_work)(bound)
    size = engine.size  # type: ignore[attr-defined]
    paths = whole_paths(bound, series.times, size, rng)
    masses = np.full(size, 1 / size)
    solution = []
    for i, (time, snapshot) in enumerate(zip(series.times, series.snapshots, strict=True)):
        score = Densities(bound, paths[:, i], time, snapshot)
        scored = score(masses)
        if (is_stray := size * np.exp(scored.logs - score.peaks) < _FEWEST_PARTICLES).any():
            raise FilterError(
                f"At time {time:g}, hardly any of the {size} particles can produce "
                f"{described(bound, snapshot.rows[is_stray.argmax()])}. Use more, or 'exact'."
            )
        solution.append(scored)
    return solution
