"""What is behind a Model's methods for filters: the arguments are checked, then the kernels run."""

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats
from rn_ssm.data.readings import checked_rows, require_observations
from rn_ssm.errors import InputError, listing, whole_number
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.model.features import FEATURES
from rn_ssm.model.network import Network
from rn_ssm.numerics.resampling import randomly_rounded
from rn_ssm.numerics.seeds import Seed, generator
from rn_ssm.process.draws import jump_moments
from rn_ssm.process.observations import log_likelihoods
from rn_ssm.process.propensities import smooth_propensities
from rn_ssm.simulation import paths


def propensities(bound: BoundModel, states: ArrayLike, time: float | None) -> Floats:
    network = bound.network
    if time is None and network.varies_in_time:
        raise InputError(f"The rates of {network.source} depend on time, so pass time=.")
    when = network.start_time if time is None else _time(time, "time")
    rates = smooth_propensities(bound, _states(bound, states), when)
    return rates[0] if np.ndim(states) == 1 else rates


def mean_changes(bound: BoundModel) -> Floats:
    return jump_moments(bound)[0][: len(bound.network.species)]


def initial(bound: BoundModel, n: int, seed: Seed) -> Floats:
    states = paths.start_states(bound, whole_number(n, "n"), generator(seed))
    return states[:, : len(bound.network.variables)]


def require_memoryless(network: Network, user: str) -> None:
    """Raise an InputError if the variables alone do not decide the future."""
    for where in FEATURES["dwell times"].lines(network):
        raise InputError(
            f"{where}: {user} cannot honour a dwell time, since its states have counts and no "
            "ages. Use rn_ssm.simulate or rn_ssm.filter."
        )


def advance(bound: BoundModel, states: ArrayLike, t0: float, t1: float, seed: Seed) -> Floats:
    require_memoryless(bound.network, "`advance`")
    times = np.array([_time(t0, "t0"), _time(t1, "t1")])
    if not bound.network.start_time <= t0 <= t1:
        raise InputError(
            f"advance needs the start time ≤ t0 ≤ t1, but they are {bound.network.start_time:g}, "
            f"{t0:g} and {t1:g}."
        )
    starts = _states(bound, states)
    rng = generator(seed)
    if t1 > t0:
        species = len(bound.network.species)
        starts[:, :species] = randomly_rounded(starts[:, :species], rng)
        starts = paths.advance(bound, starts, times, rng)[:, 0]
    return starts[0] if np.ndim(states) == 1 else starts


def observation_logpdf(bound: BoundModel, states: ArrayLike, time: float, row: ArrayLike) -> Floats:
    network = bound.network
    require_observations(network)
    if network.counters and np.shape(states)[-1:] != (len(network.variables),):
        raise InputError(f"The data observe firings, so states need {listing(network.variables)}.")
    when = _time(time, "time")
    [cells] = checked_rows(network, np.array([when]), [row], lambda _: "The row")
    found = log_likelihoods(bound, _states(bound, states), when, cells, strict=False)
    return found[0] if np.ndim(states) == 1 else found


def _states(bound: BoundModel, states: ArrayLike) -> Floats:
    """A copy over (state, variable), with no count below 0. Counters that are left out are 0."""
    network = bound.network
    try:
        given = np.array(states, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise InputError("states must be an array of numbers.") from None
    widths = len(network.reported), len(network.variables)
    if given.ndim != 2 or given.shape[1] not in widths or not len(given):
        raise InputError(
            f"states must be over (state, column), with the columns {listing(network.variables)}, "
            f"but have the shape {np.shape(states)}."
        )
    if not (np.abs(given) <= LARGEST_COUNT).all():
        raise InputError(f"states must be numbers of at most {LARGEST_COUNT:g}, with no NaN.")
    full = np.zeros((len(given), len(network.variables)))
    full[:, : given.shape[1]] = given
    for counts in (full[:, : len(network.species)], full[:, len(network.reported) :]):
        np.maximum(counts, 0, out=counts)
    return full


def _time(time: object, what: str) -> float:
    if not (isinstance(time, numbers.Real) and math.isfinite(time)):
        raise InputError(f"{what} must be a finite number on the model's clock, not {time!r}.")
    return float(time)
