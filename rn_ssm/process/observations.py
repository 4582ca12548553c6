"""Observations given exact states: their likelihood, their moments, and draws of them."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from rn_ssm.arrays import Flags, Floats, Numeric
from rn_ssm.errors import FilterError, InputError, listing
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.expressions import Values
from rn_ssm.model.laws import JOINT_NORMAL
from rn_ssm.model.parts import Observation
from rn_ssm.process.covariates import require_at, without_gaps
from rn_ssm.process.densities import FAMILY_CODES, MOST_ARGUMENTS, add_log_densities
from rn_ssm.process.draws import arguments_of, draw, moments_of
from rn_ssm.process.special import LOG_ROOT_TWO_PI


def log_likelihoods(
    bound: BoundModel, states: Floats, time: float, row: Floats, strict: bool = True
) -> Floats:
    """log p(row | state) for each state.

    Args:
        bound: The model.
        states: Over (state, variable).
        time: The row's.
        row: Over the columns. An empty cell, NaN, is unobserved.
        strict: Whether a state that makes a law's arguments invalid is a mistake in the model.
            Otherwise it is one that only an approximation reaches, and it has no likelihood.
    """
    totals = np.zeros(len(states))
    values = bound.at(states, time)
    for observation, span in _spans(bound):
        cells = row[span]
        law = observation.law
        present = ~np.isnan(cells)
        if not present.any():
            continue
        if bound.network.covariates:
            require_at(bound, law.arguments, time)
        arguments = arguments_of(law, values)
        if strict:
            _check_arguments(bound, observation, states, arguments)
        if law.family == JOINT_NORMAL:
            means, covariance = _joint_normal(observation, values, len(states))
            chol = np.linalg.cholesky(covariance[np.ix_(present, present)])
            residuals = linalg.solve_triangular(chol, (cells - means)[:, present].T, lower=True)
            constant = (np.log(chol.diagonal()) + LOG_ROOT_TWO_PI).sum()
            totals -= (residuals**2).sum(axis=0) / 2 + constant
        else:
            padded = np.zeros((MOST_ARGUMENTS, len(states)))
            for i, argument in enumerate(arguments):
                padded[i] = argument
            a, b, c = padded
            add_log_densities(FAMILY_CODES[law.family], cells[0], a, b, c, totals)
    return totals if strict else np.where(totals < np.inf, totals, -np.inf)


def unexplained_cells(bound: BoundModel, states: Floats, time: float, row: Floats) -> str:
    """The cells of a row that no state explains, in words: single ones where those are enough."""
    present = np.flatnonzero(~np.isnan(row))
    alone = (np.where(np.arange(len(row)) == i, row, np.nan) for i in present)
    best = np.array([log_likelihoods(bound, states, time, each, False).max() for each in alone])
    culprits = present[best == -np.inf] if (best == -np.inf).any() else present
    network = bound.network
    return listing(
        f"{network.source_columns[i]} {network.censoring[i] or '='} {row[i]:g}" for i in culprits
    )


class NoSurvivor(FilterError):
    """A row that no particle explains. That run's estimate of the likelihood is 0."""


def no_survivor(bound: BoundModel, states: Floats, time: float, row: Floats) -> NoSurvivor:
    return NoSurvivor(
        f"At time {time:g}, none of the {len(states)} particles can produce "
        f"{unexplained_cells(bound, states, time, row)}. Check that row and the parameters, or "
        "try more particles, 'bridge', 'exact' or a noisier observation law."
    )


def draw_rows(bound: BoundModel, states: Floats, time: Numeric, rng: np.random.Generator) -> Floats:
    """One row of data for each state. A cell is empty where the data's own covariate is."""
    rows = np.empty((len(states), len(bound.network.columns)))
    for observation, span in _spans(bound):
        law = observation.law
        known_time, is_gap = without_gaps(bound, law.arguments, time)
        values = bound.at(states, known_time)
        _check_arguments(bound, observation, states, arguments_of(law, values))
        if law.family == JOINT_NORMAL:
            means, covariance = _joint_normal(observation, values, len(states))
            noise = rng.standard_normal(means.shape) @ np.linalg.cholesky(covariance).T
            rows[:, span] = means + noise
        else:
            rows[:, span.start] = draw(law, values, len(states), rng)
        rows[np.broadcast_to(is_gap, len(rows)), span] = np.nan
    return rows


def row_moments(bound: BoundModel, states: Floats, time: float) -> Floats:
    """Each column's mean and variance given each state, over (moment, state, column)."""
    moments = np.empty((2, len(states), len(bound.network.columns)))
    values = bound.at(states, time)
    for observation, span in _spans(bound):
        _, is_gap = without_gaps(bound, observation.law.arguments, time)
        if is_gap:
            moments[:, :, span] = np.nan
        elif observation.law.family == JOINT_NORMAL:
            moments[0, :, span], covariance = _joint_normal(observation, values, len(states))
            moments[1, :, span] = covariance.diagonal()
        else:
            column = moments[:, :, span.start]
            column[0], column[1] = moments_of(observation.law, values)
    return moments


def measurable(bound: BoundModel, states: Floats, time: float) -> Flags:
    """Whether the arguments of every observation law are valid at each state."""
    valid = np.ones(len(states), dtype=bool)
    values = bound.at(states, time)
    for _, law, _ in bound.network.own_observations:
        _, is_gap = without_gaps(bound, law.arguments, time)
        if is_gap:
            continue
        required = law.requirements(with_limits=True)
        for (_, _, domain), argument in zip(required, arguments_of(law, values), strict=True):
            with np.errstate(all="ignore"):
                valid &= domain.holds(argument)
    return valid


def _spans(bound: BoundModel) -> Iterator[tuple[Observation, slice]]:
    first = 0
    for observation in bound.network.observations:
        yield observation, slice(first, first + len(observation.columns))
        first += len(observation.columns)


def _joint_normal(observation: Observation, values: Values, states: int) -> tuple[Floats, Floats]:
    size = len(observation.columns)
    arguments = arguments_of(observation.law, values)
    means = np.column_stack([np.broadcast_to(mean, states) for mean in arguments[:size]])
    return means, np.reshape(arguments[size:], (size, size))


def _check_arguments(
    bound: BoundModel, observation: Observation, states: Floats, arguments: list[Numeric]
) -> None:
    required = observation.law.requirements(with_limits=True)
    for (what, _, domain), argument in zip(required, arguments, strict=True):
        with np.errstate(all="ignore"):
            valid = domain.holds(argument)
        if not valid.all():
            i = np.argmin(valid)
            raise InputError(
                f"{observation.where}: {what} must be {domain.words}, but is "
                f"{np.ravel(argument)[i]:g} at {bound.describe(states[i])}."
            )
