"""Try the plans for one series, the cheapest first, until an answer is verified."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError, ImpossibleData, InputError
from rn_ssm.filters.base import Filter
from rn_ssm.filters.driver import Run
from rn_ssm.filters.marginals import Marginals, SideBySide
from rn_ssm.filters.methods import Method, as_method
from rn_ssm.findings import Finding, Kind
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.model import Model, bind, network_of, part_of
from rn_ssm.model.separation import independent_parts
from rn_ssm.process.observations import NoSurvivor
from rn_ssm.process.starts import start_normal
from rn_ssm.verify.plans import (
    Blocks,
    Exact,
    Leaping,
    Mixture,
    Particles,
    Plan,
    Separate,
    first_plans,
)
from rn_ssm.verify.promise import SECOND, Errors, Promise, mean_square
from rn_ssm.verify.separately import separately, zero_parameters
from rn_ssm.verify.survey import Survey

# These say that a row lies far from the belief. Any other finding is a failure of the method.
FAR = frozenset({Kind.SURPRISING_ROW, Kind.ROW_BEYOND_PARTICLES, Kind.UNFITTED_ROWS})
# These say what the diagnostics say, by another measure.
_REPEATED = frozenset({Kind.TRUNCATION, Kind.COARSE_MIXTURE})
# A row with a lower log-likelihood can bring back a state that two methods have both dropped.
_GROSS_OUTLIER = -100.0
_PILOT_SIZE = 32
_PILOT_WORK = 0.1 * SECOND
# An exact answer has no noise and misses no rare state, which is worth some more work.
_EXACT_ADVANTAGE = 2.0
_ALWAYS_EXACT = 0.1 * SECOND
_NOISE_HANDICAP = 30.0
_LAST_RESORT = 300.0
# Skewness moves the ends of a 90% band by 0.28 sds for each unit. They may be twice as far off as
# a mean.
_BAND_SHIFT = 0.14


class Unable(InputError):
    """A method that does not take this model, or cannot start where the job does."""


class Task(NamedTuple):
    """One series to be verified.

    Attributes:
        model: That of the series.
        times: The start's, and then those of the stops.
        run: Does the job by a method.
        pilot: Filters by a method, with a limit on a path's events, and reports every stop.
        rows: How many rows the series has.
        all_rows: How many there are in all the series.
        smooths: Whether each estimate is given all the rows.
        bands: Whether quantiles are promised too.
        reused: Whether the method will then be run many times, with no check.
        means: Whether the means and sds are to be verified, or only the log-likelihood.
        deterministic: Whether an answer without noise is worth much more work.
        admits: Whether a plan may be tried.
        each: Whether to check a series even if it is like others that have passed.
        splits: Whether the model's independent parts may each have their own plan.
    """

    model: Model
    times: Floats
    run: Callable[[Method], Run]
    pilot: Callable[[Method, float], Run]
    promise: Promise
    rows: int
    all_rows: int = 0
    smooths: bool = False
    bands: bool = False
    reused: bool = False
    means: bool = True
    deterministic: bool = False
    admits: Callable[[Plan], bool] = lambda plan: True
    each: bool = False
    splits: bool = True

    def allowed(self, plan: Plan, far_loglik: float = 0.0) -> Errors:
        rows, all_rows = (plan.parts * x for x in (self.rows, self.all_rows))
        errors = Errors(
            *(plan.strictness * x for x in self.promise.errors(rows, all_rows, far_loglik))
        )
        return errors if self.means else errors._replace(mean=math.inf, sd=math.inf)

    def parts(self, zeros: frozenset[str]) -> list["Task"]:
        """One for each independent part. They share the tolerance as series do."""
        parts = independent_parts(network_of(self.model), zeros)

        def alone(job: Callable[..., Run], i: int, method: Method, *more: Any) -> Run:
            run = job(separately({i: method}, zeros), *more)
            return run._replace(engine=run.engine.inner[0], belief=run.belief[0])  # type: ignore[attr-defined]

        return [
            self._replace(
                model=part_of(self.model, part.network),
                run=functools.partial(alone, self.run, i),
                pilot=functools.partial(alone, self.pilot, i),
                all_rows=max(self.all_rows, self.rows) * len(parts),
                splits=False,
            )
            for i, part in enumerate(parts)
        ]


class Answer(NamedTuple):
    """A plan's run, and the verdict on it. It can be read like that run.

    Attributes:
        errors: By the plan's own measure.
        allowed: By the promise.
        doubts: The run's findings.
        needs_witness: Whether it may share an error with its own check, as in a state both lost.
        is_blind: Whether it may have an error that no finer run of its family would show.
        evidence: Why it counts, once it does.
    """

    plan: Plan
    run: Run
    errors: Errors
    allowed: Errors
    doubts: list[Finding]
    needs_witness: bool
    is_blind: bool
    evidence: str = ""

    @classmethod
    def of(cls, task: Task, plan: Plan, run: Run) -> "Answer":
        if isinstance(plan, Separate):
            engine: Any = run.engine
            inner = zip(task.parts(plan.zeros), plan.plans, engine.inner, run.belief, strict=True)
            answers = [cls.of(x, own, run._replace(engine=e, belief=b)) for x, own, e, b in inner]
            return cls.of_parts(plan, run, [each.certified() for each in answers])
        doubts = [each for each in run.findings if each.kind not in _REPEATED]
        for doubt in doubts:
            if doubt.kind is Kind.IMPOSSIBLE_READING:
                raise ImpossibleData(str(doubt._replace(kind=Kind.IMPOSSIBLE_DATA)))
        diagnostics = run.diagnostics
        errors = plan.errors(diagnostics)
        if task.bands:
            shift = _BAND_SHIFT * diagnostics.get("most_skewness", 0.0)
            errors = errors._replace(mean=max(errors.mean, shift))
        allowed = task.allowed(plan, run.loglik if any(x.kind in FAR for x in doubts) else 0.0)
        is_blind = plan.is_blind(network_of(task.model), diagnostics, allowed)
        needs_witness = is_blind or bool(plan.coarseness) or bool(doubts and not plan.tails)
        needs_witness |= task.smooths and isinstance(plan, Mixture)
        return cls(plan, run, errors, allowed, doubts, needs_witness, is_blind)

    @classmethod
    def of_parts(cls, plan: Separate, run: Run, answers: list["Answer"]) -> "Answer":
        """It is as good as the worst."""
        worst = max(answers, key=lambda each: each.excess)
        count = len(answers)
        return worst._replace(
            plan=plan,
            run=run,
            doubts=[doubt for each in answers for doubt in each.doubts],
            needs_witness=any(each.needs_witness for each in answers),
            evidence=f"each of {count} independent parts was filtered by itself. In the hardest, "
            f"by {worst.plan.method}, {worst.evidence}",
        )

    @property
    def excess(self) -> float:
        """Its largest error as a multiple of the tolerance, which is infinite if it has failed."""
        has_failed = any(each.kind not in FAR for each in self.doubts)
        return math.inf if has_failed else self.errors.excess(self.allowed)

    @property
    def marginals(self) -> Marginals:
        return self.run.marginals

    @property
    def loglik(self) -> float:
        return self.run.loglik

    @property
    def loglik_se(self) -> float:
        return self.plan.loglik_se(self.run.belief)

    @property
    def diagnostics(self) -> dict[str, float]:
        return self.run.diagnostics

    @property
    def choices(self) -> dict[str, Any]:
        return {"method": str(self.plan.method), "evidence": self.evidence, **self.run.choices}

    @property
    def findings(self) -> list[Finding]:
        """The method has been cleared, so what is left is a doubt about the data or the model."""
        return [Finding(Kind.FAR_DATA, each.time) for each in self.doubts[:1]]

    def refined(self) -> Plan | None:
        """The next attempt of its family."""
        excess = self.excess
        if 1 < excess < math.inf:
            excess = self.plan.shortfall(self.errors, self.allowed)
        following = self.plan.refined(excess)
        if following and self.is_blind:  # with more cells it would still need a witness
            return dataclasses.replace(following, need=_LAST_RESORT * following.work)
        return following

    def certified(self) -> "Answer":
        return self._replace(evidence=self.evidence or self.plan.evidence(self.errors))

    def distance(self, other: "Answer") -> Errors:
        """From another answer, in this one's sds."""
        own, others = self.run.marginals, other.run.marginals
        sds = np.sqrt(own.variance())
        return Errors(
            math.sqrt(mean_square(others.mean() - own.mean(), sds)),
            math.sqrt(mean_square(np.sqrt(others.variance()) - sds, sds)),
            abs(other.run.loglik - self.run.loglik),
        )


def verified(task: Task, earlier: Iterable[Plan] = ()) -> Answer:
    """The first answer that counts.

    Args:
        task: The series.
        earlier: Plans that have served for like series. They are tried before anything is guessed.

    Raises:
        FilterError: If none does within the budget.
    """
    earlier = list(earlier)
    # Other values of the same parameters could couple the parts.
    zeros = zero_parameters(task.model) if task.splits and not task.reused else frozenset()
    if task.splits and len(independent_parts(network_of(task.model), zeros)) > 1:
        return _by_parts(task, zeros, earlier)
    search = _Search(task)
    for plan in (x for x in earlier if task.admits(x) and not isinstance(x, Separate)):
        if answer := search.attempt(plan)[0]:
            return answer
    plans = first_plans(bind(task.model), task.times, surveyed(task))
    return search.through([plan for plan in plans if task.admits(plan)])


def _by_parts(task: Task, zeros: frozenset[str], earlier: list[Plan]) -> Answer:
    tasks = task.parts(zeros)
    alike = [x for x in earlier if isinstance(x, Separate) and len(x.plans) == len(tasks)]
    answers = [verified(own, [x.plans[i] for x in alike]) for i, own in enumerate(tasks)]
    plans, runs = tuple(x.plan for x in answers), [x.run for x in answers]
    plan = Separate(sum(each.work for each in plans), plans, zeros)
    engine: Any = built(plan.checker, task.model)
    places = [part.variables[: len(part.network.reported)] for part in engine.parts]
    marginals = SideBySide.of([run.marginals for run in runs], places)
    logliks = np.sum([run.logliks for run in runs], axis=0)
    return Answer.of_parts(
        plan, Run(engine, logliks, marginals, tuple(x.belief for x in runs)), answers
    )


def built(method: Method, model: Model) -> Filter[Any]:
    """Its filter for a model whose values are known to be valid."""
    try:
        return method.build(model)
    except InputError as error:
        raise Unable(str(error)) from None


def surveyed(task: Task) -> Survey:
    """By a few particles, or by a Gaussian filter where they fail or take long, or by the start."""
    bound = bind(task.model)
    events = math.ceil(_PILOT_WORK / _PILOT_SIZE / min(len(task.times), 30))
    for pilot in (f"bootstrap:{_PILOT_SIZE}", "gpf"):
        with contextlib.suppress(FilterError, InputError):
            marginals = task.pilot(as_method(pilot), events).marginals
            return Survey.of(bound, task.times, marginals.mean(), marginals.variance())
    return _at_the_start(bound, task.times)


def _at_the_start(bound: BoundModel, times: Floats) -> Survey:
    start = start_normal(bound)[0][: len(bound.network.reported)]
    means = np.tile(start, (len(times) - 1, 1))
    return Survey.of(bound, times, means, np.abs(means))


class _Search:
    """What has been tried for one task."""

    def __init__(self, task: Task) -> None:
        self.task = task
        self.answers: list[Answer] = []
        self.spent: dict[str, float] = {}
        self.outcomes: dict[str, str] = {}
        self.mistake: InputError | None = None

    def through(self, plans: list[Plan]) -> Answer:
        promise = self.task.promise
        budget = promise.work_for(self.task.rows * max((x.parts for x in plans), default=1))
        while plans:
            plan = min(plans, key=self._rank)
            plans.remove(plan)
            left = budget - sum(self.spent.values())
            affordable = plan.within(left)
            if affordable is None:
                self.outcomes.setdefault(plan.family, f"{plan.method} would pass the budget.")
            elif plan.is_exact or not self.mistake:
                answer, following = self.attempt(affordable)
                if answer:
                    return self._in_the_tails(answer, plans, left - affordable.work) or answer
                plans += [following] if following else []
        raise self.mistake or FilterError(
            "No method could be verified on these data within the budget.\n"
            + "".join(f"- {outcome}\n" for outcome in self.outcomes.values())
            + "Check the data and the parameters. Or allow more, as in rn_ssm.method('auto', "
            f"budget={4 * promise.budget:g}, tolerance={2 * promise.tolerance:g}) or a command's "
            "--budget and --tolerance. Or name a method, such as 'gpf', which is not checked."
        )

    def attempt(self, plan: Plan) -> tuple[Answer | None, Plan | None]:
        """The answer if there is now one that counts, and else the plan to follow this one."""
        task = self.task
        if plan.checker.unhonoured(bind(task.model).network):
            return None, None
        self.spent[plan.family] = self.spent.get(plan.family, 0.0) + plan.work
        try:
            run = task.run(plan.checker)
        except ImpossibleData:
            raise
        except InputError as error:
            # Exact paths meet a mistake in the model that an approximation would smooth over.
            if plan.family in ("exact", "bootstrap") and not isinstance(error, Unable):
                self.mistake = self.mistake or error
            self.outcomes[plan.family] = f"{plan.method} refused. {error}"
            return None, None
        except FilterError as error:
            self.outcomes[plan.family] = f"{plan.method} stopped. {error}"
            self.spent[plan.family] += (plan.slack - 1) * plan.work / 2  # on average, half way
            is_too_few = isinstance(error, NoSurvivor)
            return None, plan.refined(math.inf) if is_too_few else plan.unleashed()
        answer = Answer.of(task, plan, run)
        accepted = self._judged(answer)
        kind = plan.family, plan.coarseness
        self.answers = [x for x in self.answers if (x.plan.family, x.plan.coarseness) != kind]
        self.answers.append(answer)
        self.outcomes[plan.family] = f"{plan.method}: {_shortcoming(answer)}"
        if plan.coarseness and answer.excess <= 1 and not accepted:
            return None, plan.finer(bind(task.model))
        return accepted, answer.refined()

    def _in_the_tails(self, answer: Answer, plans: list[Plan], work: float) -> Answer | None:
        """The exact answer, where a row is far from the belief and that is within this work.

        Only the exact filter keeps states that are all but impossible, and one may explain the row.
        """
        exact = Exact(work / Exact.slack)
        is_affordable = any(isinstance(x, Exact) and x.work < work for x in plans)
        is_needed = answer.doubts and self.task.means
        return self.attempt(exact)[0] if is_needed and is_affordable else None

    def _judged(self, new: Answer) -> Answer | None:
        if new.excess <= 1 and not new.needs_witness:
            is_refuted = not new.plan.is_exact and any(_refutes(x, new) for x in self.answers)
            return None if is_refuted else new.certified()
        if new.doubts and self.task.means and new.run.logliks.min() < _GROSS_OUTLIER:
            return None
        for old in self.answers:
            for answer, witness in ((new, old), (old, new)):
                if answer.excess <= 1 and _is_independent(answer, witness):
                    distance = answer.distance(witness)
                    if distance.excess(answer.allowed) <= 1:
                        evidence = f"{witness.plan.method} differs from it by {distance}"
                        return answer._replace(evidence=evidence)
        return None

    def _rank(self, plan: Plan) -> float:
        work = self.spent.get(plan.family, 0.0) + max(plan.work, plan.need)
        if self.task.reused:
            return work * plan.unchecked_share
        if plan.family == "exact":
            return max(work - _ALWAYS_EXACT, 0) / _EXACT_ADVANTAGE
        if not self.task.deterministic:
            return work + plan.handicap
        return work * _NOISE_HANDICAP if isinstance(plan, Particles) else work


def _is_independent(answer: Answer, witness: Answer) -> bool:
    """Two kinds of particles lose the same rare states, and normal beliefs the same tails."""
    first, second = answer.plan, witness.plan
    if isinstance(first, Leaping) and isinstance(second, Leaping):
        return first.leap < second.leap and not answer.doubts
    if isinstance(first, Blocks) and isinstance(second, Blocks):
        return first.join < second.join and not answer.doubts and witness.errors.loglik < math.inf
    if isinstance(first, Mixture) and isinstance(second, Mixture):
        is_finer = (first.cells or 0) > (second.cells or 0)
        return is_finer and not (answer.doubts or answer.is_blind)
    return isinstance(first, Particles) != isinstance(second, Particles)


def _refutes(particles: Answer, approximation: Answer) -> bool:
    """Whether particles that were too few to count are still clearly somewhere else."""
    if not particles.plan.is_exact or particles.needs_witness:
        return False
    room = Errors(*np.add(approximation.allowed, np.multiply(2, particles.errors)))
    return room.loglik < math.inf and approximation.distance(particles).excess(room) > 1


def _shortcoming(answer: Answer) -> str:
    if answer.doubts:
        return str(answer.doubts[0])
    if answer.excess == math.inf:
        return "its error could not be measured."
    if answer.excess <= 1:
        return "no other method agreed with it."
    return f"its error was {answer.excess:.2g} times the tolerance."
