"""Slow, plain versions of the mathematics, which share no code with the package."""

import numpy as np
import pandas as pd
from filterpy.kalman import KalmanFilter
from scipy import linalg, stats
from scipy.integrate import solve_ivp

SCHOOL_LOGLIK = -60.3043
SCHOOL_MEAN = np.array(
    [3.26, 8.64, 26.85, 78.0, 216.3, 299.36, 268.31, 217.85, 167.86, 118.93, 73.99, 39.84,
     20.55, 8.89]
)  # fmt: skip
SCHOOL_SD = np.array(
    [1.63, 2.79, 4.89, 8.19, 12.37, 12.63, 11.33, 9.74, 8.25, 6.89, 5.59, 4.33, 3.18, 2.24]
)


def table(times, **columns):
    return pd.DataFrame(columns, index=pd.Index(times, name="time", dtype=float))


def rate_matrix(top, jumps):
    """The generator on 0…top, from pairs of (change, propensity as a function of the count)."""
    matrix = np.zeros((top + 1, top + 1))
    for x in range(top + 1):
        for change, h in jumps:
            if 0 <= x + change <= top:
                matrix[x, x + change] += h(x)
                matrix[x, x] -= h(x)
    return matrix


def lattice_filter(start, generator, times, likelihoods):
    """The exact filter of one species: the log-likelihood, and the distribution at each time."""
    belief, now, loglik, beliefs = start, 0, 0, []
    for time, likelihood in zip(times, likelihoods, strict=True):
        belief = belief @ linalg.expm(generator * (time - now)) * likelihood
        loglik += np.log(belief.sum())
        belief, now = belief / belief.sum(), time
        beliefs.append(belief)
    return loglik, np.array(beliefs)


def affine_flow(A, H, h0):
    """The moments after a span, by a matrix exponential, when the propensities are H x + h0."""
    n, M = len(A), A @ H
    squares = np.einsum("aj,bj->abj", A, A).reshape(n * n, -1)
    system = np.zeros((1 + n + n * n,) * 2)
    system[1:, : 1 + n] = np.vstack([A, squares]) @ np.column_stack([h0, H])
    system[1 + n :, 1 + n :] = np.kron(M, np.eye(n)) + np.kron(np.eye(n), M)

    def flow(mean, Q, span):
        y = linalg.expm(system * span) @ np.concatenate([[1], mean, Q.ravel()])
        return y[1 : 1 + n], y[1 + n :].reshape(n, n)

    return flow


def closure_flow(A, h, points=12):
    """Normal moment closure, with its expectations by Gauss–Hermite quadrature."""
    n = len(A)
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    grid = np.array(np.meshgrid(*[nodes] * n)).reshape(n, -1)
    w = np.prod(np.meshgrid(*[weights / weights.sum()] * n), axis=0).ravel()

    def slopes(_, y):
        values, vectors = np.linalg.eigh(y[n:].reshape(n, n))
        offsets = vectors * np.sqrt(values.clip(0)) @ grid
        rates = np.array(np.broadcast_arrays(*h(*(y[:n, None] + offsets))))
        cross = A @ (rates * w) @ offsets.T
        return np.concatenate([A @ rates @ w, (cross + cross.T + A * (rates @ w) @ A.T).ravel()])

    return _solved(slopes, n)


def linearised_flow(A, h):
    """The LNA, with its Jacobian by central differences."""
    n = len(A)

    def slopes(_, y):
        mean, steps = y[:n], 1e-4 * np.eye(n)
        J = np.transpose([np.subtract(h(*(mean + d)), h(*(mean - d))) / 2e-4 for d in steps])
        MQ = A @ J @ y[n:].reshape(n, n)
        return np.concatenate([A @ h(*mean), (MQ + MQ.T + A * h(*mean) @ A.T).ravel()])

    return _solved(slopes, n)


def _solved(slopes, n):
    def flow(mean, Q, span):
        y = solve_ivp(slopes, (0, span), np.concatenate([mean, Q.ravel()]), rtol=1e-9, atol=1e-9).y
        return y[:n, -1], y[n:, -1].reshape(n, n)

    return flow


def kalman_filter(flow, mean, Q, G, V, data):
    """filterpy's update between calls of `flow`: the log-likelihood, means and sds."""
    now, loglik, means, sds = 0, 0, [], []
    mean = np.array(mean, dtype=float)
    for time, row in zip(data.index, data.to_numpy(), strict=True):
        if time > now:
            (mean, Q), now = flow(mean, Q, time - now), time
        if (seen := ~np.isnan(row)).any():
            kalman = KalmanFilter(len(mean), int(seen.sum()))
            kalman.x, kalman.P, kalman.H, kalman.R = mean, Q, G[seen], V[np.ix_(seen, seen)]
            kalman.update(row[seen])
            mean, Q, loglik = kalman.x, kalman.P, loglik + kalman.log_likelihood
        means.append(mean)
        sds.append(np.sqrt(np.diag(Q).clip(0)))
    return loglik, np.array(means), np.array(sds)


def assert_follows(sample, pmf):
    """A chi-squared test at the level 1e-4, with the thin cells pooled."""
    expected = len(sample) * np.asarray(pmf)
    counts = np.bincount(sample, minlength=len(expected))
    assert len(counts) == len(expected)
    assert not counts[expected < 1e-9].any()
    thick = expected >= 10
    cells = [(counts[thick], expected[thick])]
    if expected[~thick].sum() > 1:
        cells.append((counts[~thick].sum(), expected[~thick].sum()))
    observed, expected = (np.hstack(each) for each in zip(*cells, strict=True))
    statistic = ((observed - expected) ** 2 / expected).sum()
    assert statistic < stats.chi2.isf(1e-4, len(observed) - 1)


def assert_mean_is(sample, expected, slack=0.0, within=None):
    """Within four standard errors, along the first axis.

    Noise must not make that easy, so four standard errors must themselves be below `within`: the
    bias that the test is meant to catch. By default it is a tenth of the expected value, or of 1.
    """
    sample = np.asarray(sample, dtype=float)
    reach = 4 * sample.std(axis=0, ddof=1) / np.sqrt(len(sample))
    if within is None:
        within = 0.1 * np.maximum(np.abs(expected), 1)
    assert np.all(reach <= within), f"too noisy to show a bias of {within}: 4 errors are {reach}"
    np.testing.assert_array_less(np.abs(sample.mean(axis=0) - expected), reach + slack + 1e-12)
