"""The ways to a verified answer. Each is a method that measures its own error, at some size."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

from sympy.core.relational import Relational

from rn_ssm.arrays import Floats
from rn_ssm.filters.methods import Method, as_method, method
from rn_ssm.filters.particle.partition import enlarged, partition_of, rounds_for
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import names_in
from rn_ssm.model.functions import Remainder, Staircase
from rn_ssm.model.network import Network
from rn_ssm.verify.gaussian import Checked, CheckedGaussian
from rn_ssm.verify.promise import SECOND, Errors
from rn_ssm.verify.replicates import REPLICATES, Clouds, Leaps, Replicates, replicate_sd
from rn_ssm.verify.separately import separately
from rn_ssm.verify.survey import COSTS, Survey, leap_work


class _Settings(NamedTuple):
    """They were set on the study's problems. All but `flow_margin` change only the time taken."""

    first_particles: int = 250
    first_bridges: int = 100
    least_paths: int = 64
    most_particles: int = 500_000
    # A steered path costs so many plain ones, and its guide so many of a filter's stops.
    bridge_cost: float = 3.0
    finer_cost: float = 4.0  # of a mixture with twice the cells
    # A size that fell short grows by the factor that its error calls for, times the margin.
    margin: float = 1.4
    least_growth: float = 2.0
    most_growth: float = 16.0
    blind_growth: float = 6.0
    # Particles whose error could not be measured are ranked as needing so many times as many.
    blind_need: float = 100.0
    # At the end of the budget, this share of the particles that were wanted is still tried.
    least_share: float = 0.3
    # A method may take so many times the work that was guessed for it, before it is stopped.
    slack: float = 3.0
    events_slack: float = 30.0
    # A mixture's `flow_error` is rough, and the true one may be so many times that.
    flow_margin: float = 2.0
    # The first leap, as a share of the shortest life of a molecule.
    leap: float = 0.1


SETTINGS = _Settings()


@dataclass(frozen=True)
class Plan:
    """One attempt.

    Attributes:
        work: What it is expected to take, in events of Gillespie's algorithm.
        need: The work at which its family is expected to pass, if that is known to be more.
        slack: It is stopped at so many times its work.
        family: Plans of different families have no cause of error in common.
        handicap: Work that is added when plans are ranked, for what a first use must compile.
        is_exact: Whether it converges to the exact filter, and so may stand as a reference.
        tails: Whether its own check covers a row that lies far out in the prediction's tail.
        unchecked_share: The share of its work that each of many averaged runs takes.
        parts: How many series it counts as, for the tolerance of the log-likelihood.
        strictness: The share of the tolerances that it may use.
    """

    work: float
    need: float = field(default=0.0, kw_only=True)
    slack: ClassVar[float] = 1.0
    family: ClassVar[str]
    handicap: ClassVar[float] = 0.0
    is_exact: ClassVar[bool] = False
    tails: ClassVar[bool] = False
    unchecked_share: ClassVar[float] = 1.0
    parts: int = field(default=1, kw_only=True)
    strictness: float = field(default=1.0, kw_only=True)

    @property
    def method(self) -> Method:
        """The method as a user would name it."""
        raise NotImplementedError

    @property
    def checker(self) -> Method:
        """The same with the diagnostics `mean_error`, `sd_error` and `loglik_error`."""
        return self.method

    def averaged(self, runs: int, has_rows: bool = True) -> Method:
        """The method for each of so many runs, at other values, that are to be averaged."""
        return (self.unleashed() or self).method

    def errors(self, diagnostics: dict[str, float]) -> Errors:
        mean = diagnostics["mean_error"]
        return Errors(mean, diagnostics.get("sd_error", mean), diagnostics["loglik_error"])

    def evidence(self, errors: Errors) -> str:
        """Why its answer counts, to follow its name."""
        raise NotImplementedError

    def is_blind(self, network: Network, diagnostics: dict[str, float], allowed: Errors) -> bool:
        """Whether it may have an error that no finer run of its family would show."""
        return False

    def correction(self, belief: Any) -> float:
        """The exact log-likelihood less its own, where its check gives that a sign."""
        return 0.0

    def loglik_se(self, belief: Any) -> float:
        return 0.0

    def shortfall(self, errors: Errors, allowed: Errors) -> float:
        """The largest error as a multiple of the tolerance, on a scale that suits `refined`."""
        return errors.excess(allowed)

    def refined(self, excess: float) -> "Plan | None":
        """The next attempt, after errors of this multiple of the tolerance; or infinite ones."""
        return None

    def within(self, work: float) -> "Plan | None":
        """It, or a smaller plan that is worth trying, stopped at this work."""
        return replace(self, work=min(self.work, work / self.slack)) if self.work <= work else None

    def unleashed(self) -> "Plan | None":
        """The next attempt, after one that was stopped."""
        return None

    @property
    def coarseness(self) -> float:
        """If not 0, its own check cannot see its error, and a finer plan must agree with it."""
        return 0.0

    def finer(self, bound: BoundModel) -> "Plan":
        raise NotImplementedError


@dataclass(frozen=True)
class Exact(Plan):
    family = "exact"
    slack = SETTINGS.slack
    is_exact = True
    tails = True

    @property
    def method(self) -> Method:
        limit = self.slack * self.work / COSTS.multiplication
        return method("exact", "exact", max_series_work=limit)

    def errors(self, diagnostics: dict[str, float]) -> Errors:
        """Dropped mass may lie far from the rest, so a little can move a mean by its root."""
        error = diagnostics["truncation_error"]
        return Errors(math.sqrt(error), math.sqrt(error), error)

    def evidence(self, errors: Errors) -> str:
        return f"the states that it dropped change the log-likelihood by {errors.loglik:.1g}"

    def unleashed(self) -> Plan:
        return Exact(self.work * SETTINGS.blind_growth)


@dataclass(frozen=True)
class Gaussian(Plan):
    family = "gpf"
    handicap = 0.15 * SECOND
    unchecked_share = 0.01
    tails = True

    @property
    def method(self) -> Method:
        return as_method("gpf")

    @property
    def checker(self) -> Method:
        return method(CheckedGaussian, "gpf")

    def evidence(self, errors: Errors) -> str:
        return f"the third moments that it neglects account for under {errors}"

    def correction(self, belief: Any) -> float:
        return belief.loglik if isinstance(belief, Checked) else 0.0


@dataclass(frozen=True)
class Mixture(Plan):
    cells: int | None = None
    family = "mixture"
    slack = SETTINGS.slack
    handicap = 0.15 * SECOND

    @property
    def method(self) -> Method:
        label = f"mixture:{self.cells}" if self.cells else "mixture"
        return method("mixture", label, cells=self.cells)

    @property
    def checker(self) -> Method:
        from rn_ssm.verify.mixture import CheckedMixture  # most calls never load that filter

        limit = self.slack * self.work / COSTS.mixture_unit
        return method(CheckedMixture, str(self.method), cells=self.cells, max_series_work=limit)

    def evidence(self, errors: Errors) -> str:
        return f"a run at half its resolution differs by {errors}"

    def is_blind(self, network: Network, diagnostics: dict[str, float], allowed: Errors) -> bool:
        """At any resolution it has two axes, normal noise, and counts that are not whole."""
        steps = (x.propensity.atoms(Relational, Staircase, Remainder) for x in network.reactions)
        return (
            diagnostics["most_directions"] > 2
            or SETTINGS.flow_margin * diagnostics["flow_error"] > allowed.loglik
            or not names_in(*set().union(*steps)).isdisjoint(network.variables)
        )

    def refined(self, excess: float) -> Plan | None:
        cells = 2 * (self.cells or 32)
        return (
            Mixture(self.work * SETTINGS.finer_cost, cells)
            if excess < math.inf and cells <= 128
            else None
        )

    def unleashed(self) -> Plan:
        return replace(self, work=self.work * SETTINGS.blind_growth)


@dataclass(frozen=True)
class Particles(Plan):
    """`size` is that of one replicate, and `overhead` the work that does not grow with it."""

    overhead: float
    size: int
    max_events: float
    family = "bootstrap"
    unchecked_share = 0.25
    is_exact = True

    def of_size(self, size: int) -> Method:
        return method(self.family, size=size)

    @property
    def method(self) -> Method:
        return self.of_size(REPLICATES * self.size)

    @property
    def checker(self) -> Method:
        each = self.of_size(self.size)
        return method(Replicates, str(self.method), each=each, max_events=self.max_events)

    def averaged(self, runs: int, has_rows: bool = True) -> Method:
        """With fewer than two replicates have, a row would too often take every particle."""
        least = 2 * self.size if has_rows else SETTINGS.least_paths
        return self.of_size(max(math.ceil(2 * REPLICATES * self.size / runs), least))

    def evidence(self, errors: Errors) -> str:
        return f"{REPLICATES} independent parts of it put its error under {errors}"

    def loglik_se(self, belief: Clouds) -> float:
        return belief.scatter.loglik_se

    def shortfall(self, errors: Errors, allowed: Errors) -> float:
        """It is one replicate's variance that falls as 1/size, and not that of their mean."""
        sds = (x._replace(loglik=replicate_sd(x.loglik)) for x in (errors, allowed))
        return Errors.excess(*sds)

    def refined(self, excess: float) -> Plan | None:
        growth, wanted = SETTINGS.blind_growth, SETTINGS.blind_need
        if 1 < excess < math.inf:
            wanted = SETTINGS.margin * excess**2
            growth = min(max(wanted, SETTINGS.least_growth), SETTINGS.most_growth)
        if self.size * growth > SETTINGS.most_particles:
            return None
        return replace(self._grown(growth), need=self._grown(wanted).work)

    def within(self, work: float) -> Plan | None:
        """Fewer particles may still do, since `refined` has a margin and errors are noisy."""
        if self.work <= work:
            return self
        share = 0.95 * (work - self.overhead) / (self.work - self.overhead)
        return self._grown(share) if share > SETTINGS.least_share else None

    def _grown(self, growth: float) -> "Particles":
        size = int(float(f"{self.size * growth:.2g}"))
        work = self.overhead + (self.work - self.overhead) * size / self.size
        return replace(self, work=work, size=size)

    def unleashed(self) -> Plan:
        growth = SETTINGS.events_slack
        return replace(self, work=self.work * growth, max_events=self.max_events * growth)


@dataclass(frozen=True)
class Bridges(Particles):
    family = "bridge"
    handicap = 0.3 * SECOND


@dataclass(frozen=True)
class Leaping(Particles):
    """Its replicates cannot see the error of the leaps, so it always needs a second opinion."""

    leap: float
    family = "leaps"
    handicap = SECOND

    def of_size(self, size: int) -> Method:
        label = f"bootstrap:{size} in steps of {self.leap:g}"
        return method(Leaps, label, size=size, leap=self.leap)

    @property
    def coarseness(self) -> float:
        return self.leap

    def finer(self, bound: BoundModel) -> Plan:
        return replace(self, work=2 * self.work, leap=self.leap / 2)


@dataclass(frozen=True)
class Blocks(Particles):
    """Coupled blocks are checked against blocks of twice as many labels.

    Those take in only a share of the coupling, and so show only the root of that share of the
    error. The tolerances shrink to match.
    """

    join: int
    is_coupled: bool
    family = "block"
    handicap = 0.1 * SECOND

    @classmethod
    def like(cls, plan: Particles, bound: BoundModel, join: int) -> "Blocks":
        blocks, _ = enlarged(bound, partition_of(bound.network), rounds_for(join))
        share = enlarged(bound, blocks, 1)[1] if blocks.is_coupled else 1.0
        sizes = plan.work, plan.overhead, plan.size, plan.max_events
        parts = partition_of(bound.network).size
        return cls(*sizes, join, blocks.is_coupled, parts=parts, strictness=math.sqrt(share))

    def of_size(self, size: int) -> Method:
        options: dict[str, Any] = {"join": self.join} if self.join > 1 else {}
        return method("block", size=size, **options)

    @property
    def coarseness(self) -> float:
        return self.is_coupled / self.join

    def finer(self, bound: BoundModel) -> Plan:
        return self.like(self._grown(SETTINGS.least_growth), bound, 2 * self.join)


@dataclass(frozen=True)
class Separate(Plan):
    """A plan for each independent part of a model in which the parameters `zeros` are 0."""

    plans: tuple[Plan, ...]
    zeros: frozenset[str]

    @property
    def family(self) -> str:  # type: ignore[override]
        return " + ".join(sorted({plan.family for plan in self.plans}))

    @property
    def method(self) -> Method:
        return separately(dict(enumerate(plan.method for plan in self.plans)), self.zeros)

    @property
    def checker(self) -> Method:
        return separately(dict(enumerate(plan.checker for plan in self.plans)), self.zeros)

    def averaged(self, runs: int, has_rows: bool = True) -> Method:
        methods = (plan.averaged(runs, has_rows) for plan in self.plans)
        return separately(dict(enumerate(methods)), self.zeros)

    def loglik_se(self, belief: Any) -> float:
        return math.hypot(*(x.loglik_se(own) for x, own in zip(self.plans, belief, strict=True)))


def first_plans(bound: BoundModel, times: Floats, survey: Survey) -> Iterator[Plan]:
    """One of each family. `times` are the start's and those of the stops."""
    stops = len(times) - 1
    size = len(bound.network.variables)
    max_events = SETTINGS.events_slack * (survey.events + 10_000)
    yield Exact(survey.exact)
    yield Gaussian(stops * (COSTS.cumulant_stop + COSTS.cumulant_term * size**4))
    # A mixture takes a step's law for a normal one at any resolution, so it cannot see that error.
    if bound.step is None and not bound.network.noises:
        relaxations = survey.hazard * (times[-1] - times[0])
        yield Mixture(stops * COSTS.mixture_stop + relaxations * COSTS.mixture_relaxation)

    def work(particles: int, each: float, factor: float = 1) -> tuple[float, float]:
        overhead = factor * REPLICATES * stops * COSTS.particle_stop
        return overhead + factor * REPLICATES * particles * each, overhead

    particles, bridges = SETTINGS.first_particles, SETTINGS.first_bridges
    plain = Particles(*work(particles, survey.particle), particles, max_events)
    yield plain
    if len(set(partition_of(bound.network).columns.tolist())) > 1:
        yield Blocks.like(plain, bound, 1)
    yield Bridges(*work(bridges, survey.particle, SETTINGS.bridge_cost), bridges, max_events)
    if bound.step is None and times[-1] > times[0]:
        shortest = min(1 / (survey.hazard + 1e-300), (times[-1] - times[0]) / stops)
        leap = 2.0 ** math.floor(math.log2(SETTINGS.leap * shortest))
        each = leap_work(bound, times, leap)
        has_no_paths = bound.network.noises or bound.network.drifts
        if has_no_paths or each < survey.particle / 4:
            yield Leaping(*work(particles, each), particles, math.inf, leap)
