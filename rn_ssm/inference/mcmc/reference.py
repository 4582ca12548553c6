"""The cheapest likelihood that can stand for the exact one, all over a posterior."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import FilterError
from rn_ssm.filters import driver
from rn_ssm.filters.methods import method
from rn_ssm.filters.schedule import Schedule
from rn_ssm.inference.log_density import LogDensity
from rn_ssm.inference.mcmc.modes import Mode, log_height
from rn_ssm.inference.mcmc.settings import AUTO
from rn_ssm.inference.parameters import ParameterSpace
from rn_ssm.model.model import bind, limited
from rn_ssm.numerics.seeds import NO_RANDOMNESS
from rn_ssm.verify.choose import Choice, choose
from rn_ssm.verify.plans import Particles
from rn_ssm.verify.promise import Promise
from rn_ssm.verify.survey import Survey


class Reference(NamedTuple):
    """A likelihood by `exact` or by particles.

    Attributes:
        brief: The same, but it fails where it would take many times its usual work.
        work: That of one likelihood, in events of Gillespie's algorithm.
        noise: The sd of its log.
    """

    density: LogDensity
    brief: LogDensity
    work: float
    noise: float


def reference(
    density: LogDensity, modes: list[Mode], most_work: float, rng: np.random.Generator
) -> Reference:
    """`exact` or enough particles, whichever is cheaper.

    Args:
        density: Its method is `auto`.
        modes: The noise is measured around these.
        most_work: For one likelihood.
        rng: It drives the particles.

    Raises:
        FilterError: If neither is within that work.
    """
    centre = modes[0].centre
    try:
        promise = Promise(budget=most_work / Promise().work)
        choice = choice_at(density, centre, promise, admits=lambda plan: plan.family == "exact")
    except FilterError:
        return _particles(density, modes, most_work, rng)
    exact = Reference(density.by(choice.plan.family), density.by(choice.method), choice.work, 0.0)
    try:
        return _particles(density, modes, min(most_work, exact.work / AUTO.noise_cost), rng)
    except FilterError:
        if exact.work > most_work:
            raise
        return exact


def choice_at(density: LogDensity, point: Floats, promise: Promise, **wishes: Any) -> Choice:
    """A method whose log-likelihood is verified at a point. `wishes` are those of `choose`."""
    space, auto = density.space, method(density.method, **promise._asdict())
    model = space.model.with_params(**space.by_name(space.values(point, whole=True)))
    return choose(model, density.panel, auto, means=False, **wishes)


def least_particle_work(surrogate: LogDensity, point: Floats) -> float:
    """A guess at the work of a likelihood from exact paths, by the surrogate's means."""
    space, series = surrogate.space, list(surrogate.panel.series.values())
    model = space.model_at(space.values(point, whole=True), 0)
    beliefs = driver.run(surrogate.method.build(model), Schedule.of(series[0]), NO_RANDOMNESS)
    times = np.append(space.network.start_time, series[0].times)
    survey = Survey.of(bind(model), times, beliefs.marginals.mean(), beliefs.marginals.variance())
    # The particles of each series must grow with the number of series.
    return survey.particle * AUTO.fewest_particles * len(series) ** 2


def _particles(
    density: LogDensity, modes: list[Mode], most_work: float, rng: np.random.Generator
) -> Reference:
    space = density.space
    budget = AUTO.trial_work * most_work / len(space.labels) / Promise().work
    too_costly = FilterError("Neither 'exact' nor enough particles are within the budget.")
    try:
        choice = choice_at(
            density,
            modes[0].centre,
            Promise(AUTO.lax * Promise().tolerance, budget),
            admits=lambda plan: isinstance(plan, Particles),
        )
    except FilterError:
        raise too_costly from None
    assert isinstance(choice.plan, Particles)
    tried = choice.method.size or 1
    size = tried * choice.loglik_se**2 / AUTO.variance
    while True:
        size = int(float(f"{max(size, AUTO.fewest_particles):.2g}"))
        if (work := choice.work * size / tried) > most_work:
            raise too_costly
        particles = density.by(choice.plan.of_size(size))
        variance = _variance(particles, modes, rng)
        if variance < 1.5 * AUTO.variance:
            break
        size *= min(variance / AUTO.variance, 8)
    events = math.ceil(AUTO.usual_events * work / size / len(space.labels))
    within_events = ParameterSpace(limited(space.model, max(events, 1000)), space.labels)
    brief = LogDensity(within_events, density.panel, particles.method)
    return Reference(particles, brief, work, math.sqrt(variance))


def _variance(density: LogDensity, modes: list[Mode], rng: np.random.Generator) -> float:
    """That of the log-likelihood, from pairs of runs around the modes."""
    height = functools.partial(log_height, density, rng)
    gaps = []
    for i in range(AUTO.pairs):
        centre, root = modes[i % len(modes)]
        point = centre + root @ rng.standard_normal(len(centre))
        low, high = sorted([height(point), height(point)])
        if high > -math.inf:
            gaps.append(min(high - low, AUTO.widest_gap))
    return float(np.mean(np.square(gaps)) / 2) if gaps else math.inf
