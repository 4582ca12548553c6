"""`auto` as a filter, for rows that arrive one at a time. Whole series go by `choose`.

It goes on by one plan for as long as that passes its own check. When it does not, the last rows
are filtered again by others. Older rows are forgotten, and draws from the belief stand for them.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats, Ints
from rn_ssm.errors import FilterError, ImpossibleData
from rn_ssm.filters import driver
from rn_ssm.filters.base import BuiltInFilter, Filter
from rn_ssm.filters.distributions import Distribution
from rn_ssm.filters.driver import Run
from rn_ssm.filters.marginals import OverTime
from rn_ssm.filters.methods import Method
from rn_ssm.findings import Finding
from rn_ssm.model.model import Model
from rn_ssm.numerics.seeds import Random
from rn_ssm.verify.handover import DRAWS, states_of
from rn_ssm.verify.plans import Particles, Plan
from rn_ssm.verify.promise import Promise
from rn_ssm.verify.replicates import within_events
from rn_ssm.verify.search import Answer, Task, Unable, built, verified

# It keeps between so many stops and twice as many.
_KEPT = 128
_NO_COLUMNS = np.empty(0, dtype=np.int64)


class Stop(NamedTuple):
    """Each has its own model, since a row may bring replicates, bounds or covariates."""

    model: Model
    time: float
    row: Floats | None
    reset: Ints = _NO_COLUMNS


class Anchor(NamedTuple):
    """Where filtering can begin again. With no `states`, that is the model's start."""

    time: float
    loglik: float = 0.0
    states: Floats | None = None


class Verdict(NamedTuple):
    """The plan in use, with its own belief.

    Attributes:
        rows: The number of stops since it began.
        doubts: The cases of its findings that a witness has cleared.
        valid_for: The number of stops after which it needs a witness again.
    """

    plan: Plan
    belief: Any
    choices: dict[str, Any]
    rows: int
    doubts: int
    valid_for: float


class Tracking(NamedTuple):
    """`stops` are those since the first anchor. The second will replace it."""

    anchors: tuple[Anchor, ...]
    stops: tuple[Stop, ...] = ()
    verdict: Verdict | None = None
    loglik: float = 0.0
    findings: tuple[Finding, ...] = ()


class Auto(BuiltInFilter[Tracking]):
    """It chooses a method, and checks the answer.

    Args:
        model: The model of one series.
        tolerance: The error allowed in the means, in sds. The others are in proportion to it.
        budget: It multiplies the work allowed.
    """

    honours = "all"
    is_random = True

    def __init__(self, model: Model, tolerance: float = 0.1, budget: float = 1.0) -> None:
        super().__init__(model)
        self._promise = Promise(tolerance, budget)
        self._built = functools.lru_cache(maxsize=4)(built)

    def start(self, rng: Random) -> Tracking:
        return Tracking((Anchor(self.bound.network.start_time),))

    def predict(self, belief: Tracking, t0: float, t1: float, rng: Random) -> Tracking:
        return self._advanced(belief, t0, Stop(self.model, t1, None), rng)

    def assimilate(
        self, belief: Tracking, t0: float, t1: float, row: Floats, rng: Random
    ) -> tuple[Tracking, float]:
        """Its log-likelihood also makes up for what a new method adds to that of earlier rows."""
        after = self._advanced(belief, t0, Stop(self.model, t1, row.copy()), rng)
        return after, after.loglik - belief.loglik

    def update(
        self, belief: Tracking, time: float, row: Floats, rng: Random
    ) -> tuple[Tracking, float]:
        return self.step(belief, time, time, row, rng)

    def reset(self, belief: Tracking, columns: Ints) -> Tracking:
        verdict, engine = self._current(belief)
        return belief._replace(
            stops=(*belief.stops[:-1], belief.stops[-1]._replace(reset=columns)),
            verdict=verdict._replace(belief=engine.reset(verdict.belief, columns)),
        )

    def distribution(self, belief: Tracking) -> Distribution:
        verdict, engine = self._current(belief)
        return engine.distribution(verdict.belief)

    def warnings(self, belief: Tracking) -> list[Finding]:
        return list(belief.findings)

    def diagnostics(self, belief: Tracking) -> dict[str, float]:
        verdict, engine = self._current(belief)
        return engine.diagnostics(verdict.belief)

    def choices(self, belief: Tracking) -> dict[str, Any]:
        return belief.verdict.choices if belief.verdict else {}

    def _current(self, belief: Tracking) -> tuple[Verdict, Any]:
        if belief.verdict is None:
            start = self.bound.network.start_time
            belief = self.predict(belief, start, start, np.random.default_rng(0))
        assert belief.verdict is not None
        return belief.verdict, self._built(belief.verdict.plan.checker, self.model)

    def _advanced(self, before: Tracking, t0: float, stop: Stop, rng: Random) -> Tracking:
        before = self._forgetting(before, t0, rng)
        belief = before._replace(stops=(*before.stops, stop))
        task = self._task(belief, rng)
        retry: list[Plan | None] = []
        if (verdict := before.verdict) is not None:
            plan = verdict.plan
            engine = self._built(plan.checker, self.model)
            try:
                step = driver.take(engine, verdict.belief, t0, *stop[1:], rng)
            except ImpossibleData:
                raise
            except FilterError:
                pass
            else:
                loglik = before.loglik + step.loglik
                run = Run(engine, np.array([loglik]), OverTime([]), step.after)
                rows = verdict.rows + 1
                answer = Answer.of(task._replace(rows=rows), plan, run)
                is_cleared = _cases(answer) <= verdict.doubts and rows <= verdict.valid_for
                if answer.excess <= 1 and (is_cleared or not answer.needs_witness):
                    choices = answer.certified().choices
                    if answer.needs_witness:
                        choices = verdict.choices
                    verdict = verdict._replace(belief=step.after, choices=choices, rows=rows)
                    findings = before.findings or tuple(answer.findings)
                    return belief._replace(verdict=verdict, loglik=loglik, findings=findings)
                retry = [answer.refined() if isinstance(plan, Particles) else None]
        answer = verified(task, filter(None, retry))
        valid_for = 2 * task.rows if answer.needs_witness and not answer.doubts else math.inf
        return belief._replace(
            verdict=Verdict(
                answer.plan, answer.run.belief, answer.choices, task.rows, _cases(answer), valid_for
            ),
            loglik=belief.anchors[0].loglik + answer.loglik,
            findings=before.findings or tuple(answer.findings),
        )

    def _forgetting(self, belief: Tracking, time: float, rng: Random) -> Tracking:
        """With a new anchor at every `_KEPT` stops, and no stops before the last anchor but one."""
        if not belief.stops or len(belief.stops) % _KEPT:
            return belief
        if self.bound.network.dwells:  # no method can take over another's ages
            return belief
        states = states_of(self.bound.network, self.distribution(belief), DRAWS, rng)
        anchors = (belief.anchors[-1], Anchor(time, belief.loglik, states))
        return belief._replace(anchors=anchors, stops=belief.stops[-_KEPT:])

    def _task(self, belief: Tracking, rng: Random) -> Task:
        anchor = belief.anchors[0]

        def replayed(method: Method, events: float | None = None) -> Run:
            engines: dict[int, Filter[Any]] = {}
            current, now = None, anchor.time
            logliks, marginals = [], []
            for model, time, row, reset in belief.stops:
                if id(model) not in engines:
                    own = model if events is None else within_events(model, events)
                    engines = {id(model): built(method, own)}
                engine: Any = engines[id(model)]
                if current is None:
                    is_first = anchor.states is None
                    current = engine.start(rng) if is_first else engine.belief_from(anchor.states)
                if current is None:
                    raise Unable("It cannot go on from another method's belief.")
                step = driver.take(engine, current, now, time, row, reset, rng)
                current, now = step.after, step.t1
                logliks.append(step.loglik)
                marginals.append(driver.marginals_at(engine, step))
            return Run(engine, np.array(logliks), OverTime(marginals), current)

        times = np.array([anchor.time, *(each.time for each in belief.stops)])
        return Task(self.model, times, replayed, replayed, self._promise, len(belief.stops))


def _cases(answer: Answer) -> int:
    return sum(each.cases for each in answer.doubts)
