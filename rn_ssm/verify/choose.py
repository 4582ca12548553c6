"""Verified answers for all the series of a data set, and one method that serves for them all."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.data.panel import Panel, Series
from rn_ssm.errors import FilterError
from rn_ssm.filters import driver
from rn_ssm.filters.base import Filter
from rn_ssm.filters.driver import Run
from rn_ssm.filters.methods import Method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.findings import Finding, as_findings
from rn_ssm.model.model import Model, network_of
from rn_ssm.numerics.seeds import Seed
from rn_ssm.verify.plans import Exact, Gaussian, Plan
from rn_ssm.verify.promise import LEAST_SD, Promise
from rn_ssm.verify.replicates import within_events
from rn_ssm.verify.search import Answer, Task, Unable, built, verified

# So many series must pass a Gaussian filter's check with room to spare, before like ones skip it.
_CHECKED_FIRST = 8
_ROOM = 0.5
# A series is like those if it is nowhere harder than the hardest of them, by this factor.
_ALIKE = 1.25


class Job(NamedTuple):
    """A series to go through.

    Attributes:
        model: That of the series.
        schedule: Its stops.
        start: The time that it starts from, and a function from a filter to its belief there, or
            to None if it can have none. By default these are the model's own.
    """

    model: Model
    schedule: Schedule
    start: tuple[float, Callable[[Filter[Any]], Any]] | None = None


class Verifier:
    """Verifies one series after another, and tries first what has served for the earlier ones.

    Args:
        auto: The method `auto`, with its options.
        series: All of them. Their rows share the tolerance of the log-likelihood.
        seed: None is 0, so that the answer is repeatable.
        **wishes: The last fields of a Task.
    """

    def __init__(
        self, auto: Method, series: Iterable[Series | Schedule], seed: Seed, **wishes: Any
    ) -> None:
        self.plans: dict[str, Plan] = {}
        self._promise = Promise.of(auto)
        self._rng = auto.generator(seed)
        self._wishes = {"all_rows": sum(len(x.times) for x in series), **wishes}
        self._model: Model | None = None
        self._engines: dict[Method, Filter[Any]] = {}
        self._answers: dict[Any, Answer] = {}
        self._passed: list[Floats] = []
        self._last_passed: Answer | None = None

    def __call__(self, job: Job) -> Answer:
        """The answer for one series."""
        if job.model is not self._model:
            self._model = job.model
            self._engines = {}
            self._answers = {}
        # Among thousands of counted cells, most repeat another.
        key = (job.start, *(np.asarray(x).tobytes() for x in job.schedule if x is not None))
        answer = self._answers.get(key) or self._found(self._task(job))
        if not answer.plan.checker.is_random:
            self._answers[key] = answer
        return answer

    def common(self, jobs: Sequence[Job]) -> list[Answer]:
        """Answers that are all by one family of plans."""
        answers = list(map(self, jobs))
        hardest_first = sorted(answers, key=lambda each: -each.plan.work)
        families = dict.fromkeys(each.plan.family for each in hardest_first)
        if len(families) == 1:
            return answers
        *others, last = families | {"mixture": None, "bootstrap": None}
        for family in others:
            with contextlib.suppress(FilterError):
                return self._all_by(family, jobs, answers)
        return self._all_by(last, jobs, answers)

    def _all_by(self, family: str, jobs: Sequence[Job], answers: list[Answer]) -> list[Answer]:
        admits = self._wishes.get("admits", lambda plan: True)
        only = copy.copy(self)
        only._model = None
        only._passed = []
        only._wishes = self._wishes | {"admits": lambda x: x.family == family and admits(x)}
        pairs = zip(jobs, answers, strict=True)
        return [answer if answer.plan.family == family else only(job) for job, answer in pairs]

    def _task(self, job: Job) -> Task:
        model, schedule, start = job
        if not len(schedule.wanted):  # a filter may skip its own check if nothing is to be reported
            schedule = schedule._replace(wanted=[len(schedule.times) - 1])

        def filtered(engine: Filter[Any], schedule: Schedule) -> Run:
            if start is None:
                return driver.run(engine, schedule, self._rng)
            if (belief := start[1](engine)) is None:
                raise Unable("It cannot go on from another method's belief.")
            return driver.run(engine, schedule, self._rng, (belief, start[0]))

        def run(method: Method) -> Run:
            # Series with one model share a filter, and so the exact filter's first prediction.
            if method not in self._engines:
                self._engines[method] = built(method, model)
            if self._wishes.get("smooths"):
                return driver.smooth(self._engines[method], schedule, self._rng)
            return filtered(self._engines[method], schedule)

        def pilot(method: Method, events: float) -> Run:
            every = schedule._replace(wanted=range(len(schedule.times)))
            return filtered(method.build(within_events(model, events)), every)

        times = np.append(start[0] if start else network_of(model).start_time, schedule.times)
        rows = int(schedule.is_row.sum())
        return Task(model, times, run, pilot, self._promise, rows, **self._wishes)

    def _found(self, task: Task) -> Answer:
        if like := self._like_earlier_ones(task):
            return like
        answer = verified(task, sorted(self.plans.values(), key=lambda plan: plan.work))
        self.plans[answer.plan.family] = answer.plan
        is_clear = answer.excess <= _ROOM and not answer.doubts
        if is_clear and isinstance(answer.plan, Gaussian) and not (task.bands or task.each):
            self._last_passed = answer
            self._passed.append(_hardness(task.pilot(answer.plan.method, math.inf)))
        return answer

    def _like_earlier_ones(self, task: Task) -> Answer | None:
        """Checking a Gaussian filter costs far more than running it."""
        if len(self._passed) < _CHECKED_FIRST or self._last_passed is None:
            return None
        method = self._last_passed.plan.method
        try:
            hardness = _hardness(task.pilot(method, math.inf))
            run = task.run(method)
        except FilterError:
            return None
        if run.findings or (hardness > _ALIKE * np.max(self._passed, axis=0)).any():
            return None
        evidence = "it passed its check on series that were as hard"
        return self._last_passed._replace(run=run, evidence=evidence)


def _hardness(run: Run) -> Floats:
    """The stops, the range of their fits, and each variable's greatest variation and rarity."""
    means = np.abs(run.marginals.mean()) + LEAST_SD
    variation = np.sqrt(run.marginals.variance()) / means
    rows = [len(run.logliks), np.ptp(run.logliks) + 1, abs(run.logliks.min())]
    return np.concatenate([rows, variation.max(axis=0), (1 / means).max(axis=0)])


class Choice(NamedTuple):
    """A method that is verified for every series, at the model's values.

    Attributes:
        method: It runs with no check. Particles are as many as the tolerance needs.
        logliks: Its log-likelihoods, by the series' labels.
        corrections: The exact ones less these, where the evidence gives that a sign; or else 0.
        loglik_se: The Monte Carlo error of their sum.
        work: That of a verified run over all the series, in events of Gillespie's algorithm.
        evidence: Why it counts, in one line.
        plan: How it was verified.
        findings: Doubts about the data, each with its series.
    """

    method: Method
    logliks: dict[Any, float]
    corrections: dict[Any, float]
    loglik_se: float
    work: float
    evidence: str
    plan: Plan
    findings: list[Finding]

    @property
    def loglik(self) -> float:
        return math.fsum(self.logliks.values())


def choose(
    model: Model,
    panel: Panel,
    auto: Method,
    seed: Seed = 0,
    *,
    deterministic: bool = False,
    means: bool = True,
    admits: Callable[[Plan], bool] = lambda plan: True,
    first: Choice | None = None,
    each: bool = False,
) -> Choice:
    """One method for all the series.

    Args:
        model: As it applies to the data.
        panel: The series.
        auto: The method `auto`, with its options.
        seed: For any particles.
        deterministic: Whether an answer without noise is worth 30 times the work.
        means: Whether to verify the means and sds, as well as the log-likelihood.
        admits: Whether a plan may be tried, as in `lambda plan: plan.is_exact`.
        first: A choice at nearby values, to try before any other.
        each: Whether to check every series, as the sum of the corrections needs.

    Raises:
        FilterError: If none is verified within the budget.
    """
    wishes = {"means": means, "deterministic": deterministic, "admits": admits, "each": each}
    verifier = Verifier(auto, panel.series.values(), seed, splits=False, **wishes)
    if first:
        verifier.plans[first.plan.family] = first.plan
    jobs = [Job(model.for_series(label), Schedule.of(x)) for label, x in panel.series.items()]
    if not means:
        jobs = [job._replace(schedule=job.schedule._replace(wanted=())) for job in jobs]
    found = dict(zip(panel.series, verifier.common(jobs), strict=True))
    answer = hardest(found.values())
    # Equal series share an answer, and series of one row share the exact filter's prediction.
    runs = {
        (id(job.model), *job.schedule.times)
        if isinstance(answer.plan, Exact) and len(job.schedule.times) == 1
        else id(x)
        for job, x in zip(jobs, found.values(), strict=True)
    }
    return Choice(
        method=answer.plan.method,
        logliks={label: x.loglik for label, x in found.items()},
        corrections={label: x.plan.correction(x.run.belief) for label, x in found.items()},
        loglik_se=math.hypot(*(x.loglik_se for x in found.values())),
        work=answer.plan.work * len(runs),
        evidence=answer.evidence,
        plan=answer.plan,
        findings=[f for label, x in found.items() for f in as_findings(x.findings, label)],
    )


def hardest(answers: Iterable[Answer]) -> Answer:
    """Among answers of one family, the one whose plan serves for them all."""
    return max(answers, key=lambda each: each.plan.work)
