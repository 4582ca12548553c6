"""Starts that follow from random starts, as draws, as moments and on a lattice."""

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from rn_ssm.model.model import bind
from rn_ssm.process.starts import draw_starts, start_lattice, start_normal
from tests.oracles import assert_follows

SIR = "S + I -> 2 I @ 0.002\nI -> R @ 0.5\n"


def test_a_linear_start_keeps_its_total():
    bound = bind(rn.parse(SIR + "S = 750 - I - R\nR = 2 * I\nI ~ Poisson(20)"))
    direction = np.array([-3, 1, 2])
    mean, covariance = start_normal(bound)
    np.testing.assert_allclose(mean, [690, 20, 40])
    np.testing.assert_allclose(covariance, 20 * np.outer(direction, direction))

    states, masses = start_lattice(bound, 1e-12, 10_000)
    np.testing.assert_allclose(masses, stats.poisson.pmf(states[:, 1], 20))
    draws = draw_starts(bound, 5000, np.random.default_rng(1))
    assert_follows(draws[:, 1].astype(int), stats.poisson.pmf(range(70), 20))
    for each in (states, draws):
        assert ([750, 0, 0] + each[:, [1]] * direction == each).all()


def test_a_nonlinear_start_has_the_moments_of_its_lattice():
    bound = bind(rn.parse(SIR + "S = max(0, 30 - I * R)\nI ~ Poisson(6)\nR ~ Binomial(8, 0.5)"))
    i, r = np.mgrid[:60, :9].reshape(2, -1)
    weights = stats.poisson.pmf(i, 6) * stats.binom.pmf(r, 8, 0.5)
    states = np.array([np.maximum(0, 30 - i * r), i, r])
    mean, covariance = start_normal(bound)
    np.testing.assert_allclose(mean, states @ weights)
    np.testing.assert_allclose(covariance, np.cov(states, aweights=weights, bias=True), atol=1e-8)


def test_a_count_may_follow_from_a_hidden_real():
    bound = bind(rn.parse("X -> 0 @ 1\nz ~ RandomWalk(1)\nz ~ Normal(5, 0.5)\nX = exp(z)"))
    law = stats.lognorm(0.5, scale=np.exp(5))
    mean, covariance = start_normal(bound)
    np.testing.assert_allclose(mean, [law.mean(), 5], rtol=1e-5)
    np.testing.assert_allclose(covariance[0], [law.var(), 0.25 * law.mean()], rtol=1e-5)


def test_a_start_that_can_turn_negative_is_a_mistake():
    bound = bind(rn.parse(SIR + "S = 22 - I\nI ~ Poisson(20)"))
    with pytest.raises(rn.InputError, match=r"line 3: the start of 'S' .* max\(0, 22 - I\)"):
        draw_starts(bound, 100, np.random.default_rng(1))
    with pytest.raises(rn.InputError, match="line 3: the start of 'S'"):
        start_lattice(bound, 1e-12, 1000)
