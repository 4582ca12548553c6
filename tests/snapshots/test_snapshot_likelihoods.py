"""The likelihood of snapshots, against closed forms and dense matrices."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import rn_ssm as rn

CELLS = Path(__file__).parents[2] / "comparisons" / "cells"
BIRTH_DEATH = "0 -> M @ k | M -> 0 @ 1 | k = 6"
TELEGRAPH = (
    "start stationary | Off -> On @ on | On -> Off @ off | On -> On + M @ k | M -> 0 @ 1 | "
    "Off = 1 | on = 0.7 | off = 2 | k = 30"
)
EXACTLY = "observe y ~ Exactly(M)"
TIMES = np.repeat([0.5, 1, 3], 20)
Y = np.random.default_rng(0).poisson(5, 60)


def parse(*parts):
    return rn.parse("\n".join(parts).replace(" | ", "\n"))


def cells(**columns):
    return rn.read_data(pd.DataFrame(columns), snapshots=True)


def beta_poisson(y, on, off, k):
    nodes, weights = special.roots_jacobi(120, off - 1, on - 1)
    masses = stats.poisson.pmf(np.c_[y], np.c_[np.ones(len(y)) * k] * (1 + nodes) / 2)
    return np.log(masses @ weights / weights.sum()).sum()


def assert_poisson(model, means, method="auto", tolerance=1e-5):
    loglik = rn.filter(model, cells(time=TIMES, y=Y), method, seed=1).loglik
    assert loglik == pytest.approx(stats.poisson.logpmf(Y, means).sum(), abs=tolerance)


@pytest.mark.parametrize(
    ("lines", "means"),
    [
        ("M = 0", 6 * -np.expm1(-TIMES)),
        ("start stationary", 6),
        ("M ~ Poisson(2)", 6 - 4 * np.exp(-TIMES)),
        ("start stationary | at 0: k = 2", 2 + 4 * np.exp(-TIMES)),
        ("start stationary | at 1: k = 0", 6 * np.exp(-(TIMES - 1).clip(0))),
        ("start stationary | at 0.25: M = 0", 6 * -np.expm1(0.25 - TIMES)),
    ],
)
def test_births_and_deaths_are_poisson(lines, means):
    assert_poisson(parse(BIRTH_DEATH, lines, EXACTLY), means)


STIMULI = {
    "6 + 4 * min(floor(time), 0)": 6 - 4 * np.exp(-TIMES),
    "6 * (1 + time)": 6 * (TIMES + np.exp(-TIMES)),
    "2 if time < 0 else 6": 6 - 4 * np.exp(-TIMES),
    "6 if time >= 0 else 0": 6 * -np.expm1(-TIMES),
    "6 if time < 0 else 6 + sin(time)": 6 + (np.sin(TIMES) - np.cos(TIMES) + np.exp(-TIMES)) / 2,
}


@pytest.mark.parametrize("rate", STIMULI)
def test_a_stimulus_begins_at_a_stationary_start(rate):
    model = parse(f"start stationary | 0 -> M ; {rate} | M -> 0 @ 1", EXACTLY)
    assert_poisson(model, STIMULI[rate], tolerance=2e-3)


@pytest.mark.parametrize(
    "method",
    ["exact", "lna", "bootstrap:20000"]
    + [pytest.param(x, marks=pytest.mark.slow) for x in ("gpf", "gamma", "qpf", "mixture")],
)
def test_every_filter_rests_before_a_stimulus(method):
    model = parse("start stationary | 0 -> M @ 60 * exp(-time) | M -> 0 @ 1", EXACTLY)
    empty = pd.DataFrame({"time": [0, 1], "y": np.nan})
    means = rn.filter(model, empty, method, seed=0).mean.values.ravel()
    assert means == pytest.approx([60, 120 / np.e], rel=5e-3)


@pytest.mark.parametrize("rate", ["2 + sin(time)", "time % 2", "exp(-k / time) | k = 1"])
def test_a_cycle_or_a_pole_has_no_rest(rate):
    model = parse(f"start stationary | 0 -> M @ {rate} | M -> 0 @ 1", EXACTLY)
    with pytest.raises(rn.InputError, match="line 2: .* cycle"):
        rn.filter(model, cells(y=Y))


@pytest.mark.parametrize("values", [(0.7, 2, 30), (0.05, 0.1, 12), (20, 300, 900), (1, 1, 400)])
def test_the_telegraph_is_beta_poisson(values):
    likelihood = rn.Likelihood(parse(TELEGRAPH, EXACTLY), cells(y=Y), free=["on", "off", "k"])
    assert likelihood(values) == pytest.approx(beta_poisson(Y, *values), abs=1e-5)
    assert likelihood.is_verified(values)


@pytest.mark.parametrize("lines", ["M = 0", "start stationary", "M = 0 | at 0.1: M = M + 0"])
def test_a_cell_far_out_in_the_tail_has_its_own_small_chance(lines):
    mean = 6 if "stationary" in lines else 6 * -np.expm1(-1)
    loglik = rn.filter(parse(BIRTH_DEATH, lines, EXACTLY), cells(time=1, y=[4, 90])).loglik
    assert loglik == pytest.approx(stats.poisson.logpmf([4, 90], mean).sum(), abs=1e-5)


@pytest.mark.parametrize(("size", "route"), [(0.01, ""), (3, ""), (25, ""), (3, "at 1: M = M + 0")])
def test_geometric_bursts_are_negative_binomial(size, route):
    lines = "start stationary | 0 -> Geometric(b) M @ 1.5 | M -> 0 @ 1"
    model, y = parse(lines, f"b = {size}", route, EXACTLY), [*Y, 45]
    expected = stats.nbinom.logpmf(y, 1.5, 1 / (1 + size)).sum()
    assert rn.Likelihood(model, cells(y=y), free=["b"])([size]) == pytest.approx(expected, abs=1e-5)


def test_bursts_under_a_stimulus_add_up():
    model = parse(
        "start stationary | 0 -> Geometric(4) M @ 0 if time < 0 else 1 + time | M -> 0 @ 1", EXACTLY
    )
    # The generating function, from each burst's survivors, at the roots of unity.
    z, (nodes, weights) = np.exp(2j * np.pi * np.arange(512) / 512), special.roots_legendre(60)
    survivors = 4 * np.exp(nodes - 1) * np.c_[1 - z]
    masses = np.fft.fft(np.exp((1 / (1 + survivors) - 1) @ ((2 + nodes) * weights))).real / 512
    loglik = rn.filter(model, cells(time=2, y=Y)).loglik
    assert loglik == pytest.approx(np.log(masses[Y]).sum(), abs=2e-3)


def test_nothing_is_left_of_the_given_counts_at_rest():
    model = parse(BIRTH_DEATH, "start stationary", EXACTLY).with_params(k=300)
    assert rn.filter(model, cells(y=[0, 0])).loglik == pytest.approx(-600)


def test_each_cell_has_its_own_capture_rate():
    capture = np.linspace(0.2, 0.9, len(Y))
    model = parse(TELEGRAPH, "covariate capture | c = 1 | observe y ~ Binomial(M, c * capture)")
    likelihood = rn.Likelihood(model, cells(y=Y, capture=capture), free=["k", "c"])
    for k, c in [(30, 1), (30, 0.5), (50, 0.5)]:
        assert likelihood([k, c]) == pytest.approx(beta_poisson(Y, 0.7, 2, k * c * capture))
    checked = rn.check(model, cells(y=Y, capture=capture)).cells
    assert np.sort(checked["mean"]) == pytest.approx(capture * 30 * 0.7 / 2.7)
    with pytest.raises(rn.InputError, match="but is 1.* for an individual"):
        rn.filter(model, cells(y=Y, capture=2 * capture))


def test_a_covariate_of_the_rates_is_one_for_each_group():
    model = parse("covariate dose | 0 -> M @ dose | M -> 0 @ 1", EXACTLY)
    frame = pd.DataFrame({"time": 2, "y": Y, "dose": np.tile([3, 8], 30)})
    data = rn.read_data(frame.assign(well=frame["dose"]), snapshots=True, by="well")
    expected = stats.poisson.logpmf(Y, frame["dose"] * -np.expm1(-2)).sum()
    assert rn.filter(model, data).loglik == pytest.approx(expected)
    with pytest.raises(rn.InputError, match="'dose' differs between individuals"):
        rn.filter(model, rn.read_data(frame, snapshots=True))


def test_members_of_an_index_are_columns_and_a_cell_may_lack_one():
    model = parse(
        "start stationary | index allele = a, b | 0 -> M[allele] @ k[allele] | M[allele] -> 0 @ 1",
        "k[allele] = 3, 7 | observe y[allele] ~ Exactly(M[allele])",
    )
    other = np.where(Y % 5, Y[::-1], np.nan)
    data = cells(**{"y[a]": Y, "y[b]": other})
    expected = stats.poisson.logpmf(Y, 3).sum() + np.nansum(stats.poisson.logpmf(other, 7))
    assert rn.filter(model, data).loglik == pytest.approx(expected)
    ratio = rn.fit(model, data, free=["k"], starts=1).summary(["k[a] / k[b]"]).iloc[-1]
    assert ratio["estimate"] == pytest.approx(Y.mean() / np.nanmean(other), rel=1e-3)


def test_a_nonlinear_network_with_long_jumps_and_noise_agrees_with_dense_matrices():
    n = np.arange(200)
    L = np.diag((8 / (1 + n / 10))[:-7], 7) + np.diag(n[1:], -1)
    L += np.diag((0.01 * n * (n - 1))[2:], -2)
    L -= np.diag(L.sum(axis=1))
    lines = "0 -> 7 M ; 8 / (1 + M / 10) | M -> 0 @ 1 | 2 M -> 0 ; 0.01 * M * (M - 1)"
    readings = 4.1 * Y
    densities = stats.norm.pdf(np.c_[readings], n, 2)
    for start, time in [("M = 0", 1.5), ("start stationary", 60)]:
        model = parse(lines, start, "observe y ~ Normal(M, 2)")
        expected = np.log(densities @ linalg.expm(L * time)[0]).sum()
        assert rn.filter(model, cells(time=1.5, y=readings)).loglik == pytest.approx(expected)


def test_a_second_peak_beyond_a_deep_valley_is_not_overlooked():
    n = np.arange(600.0)
    births = 1 + 300 * n**8 / (90**8 + n**8)
    logs = np.append(0, np.cumsum(np.log(births[:-1] / n[1:])))
    logs -= special.logsumexp(logs)
    model = parse("start stationary | 0 -> M ; 1 + 300 * M^8 / (90^8 + M^8) | M -> 0 @ 1", EXACTLY)
    expected = logs[[0, 1, 3]].sum()
    assert rn.filter(model, cells(y=[0, 1, 3])).loglik == pytest.approx(expected)


def test_a_joint_normal_law():
    law = "observe y, z ~ MultivariateNormal([M, 2 * M], [[1, 0.5], [0.5, 4]])"
    y, z, n = Y[:5] + 0.3, 2.0 * Y[:5] - 1, np.arange(50)
    noise = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 4]])
    densities = noise.pdf(np.stack([np.c_[y] - n, np.c_[z] - 2 * n], axis=-1))
    loglik = rn.filter(parse(BIRTH_DEATH, "start stationary", law), cells(y=y, z=z)).loglik
    assert loglik == pytest.approx(np.log(densities @ stats.poisson.pmf(n, 6)).sum())


def test_the_estimate_is_the_population_and_not_one_cell():
    model, data = parse(BIRTH_DEATH, EXACTLY), cells(time=TIMES, y=Y)
    for run in (rn.filter, rn.smooth):
        estimate = run(model, data, at=[0.7, 5])
        assert estimate.mean.values.ravel() == pytest.approx(6 * -np.expm1([-0.7, -5]))
        assert estimate.loglik == pytest.approx(rn.filter(model, data).loglik)


def test_particles_average_densities_and_refuse_a_cell_that_none_reaches():
    model = parse(BIRTH_DEATH, "start stationary", EXACTLY)
    assert_poisson(model, 6, "bootstrap:20000", tolerance=0.5)
    with pytest.raises(rn.FilterError, match="hardly any of the 100 particles can produce y = 40"):
        rn.filter(model, cells(y=[5, 40]), "bootstrap:100", seed=0)
    noisy = parse(BIRTH_DEATH, "start stationary | observe y ~ Normal(M, 1)")
    with pytest.raises(rn.FilterError, match="hardly any of the 100 particles"):
        rn.filter(noisy, cells(y=[5, 90]), "bootstrap:100", seed=0)
    with pytest.raises(rn.InputError, match="'bootstrap:100' cannot honour snapshots in a fit"):
        rn.fit(model, cells(y=Y), "bootstrap:100", free=["k"])


@pytest.mark.parametrize(
    "method", ["lna", "gpf", "qpf", "ppf", "mixture", "gamma", "gamma-closure", "bridge", "block"]
)
def test_other_methods_refuse_by_name(method):
    model = parse(BIRTH_DEATH, "k ~ Gamma(2, 1)", EXACTLY)
    for run in (rn.filter, rn.smooth, rn.fit, rn.sample, rn.check, rn.Likelihood):
        with pytest.raises(rn.InputError, match=f"'{method}.*' cannot honour snapshots"):
            run(model, cells(time=TIMES, y=Y), method)


def test_whatever_needs_a_time_series_says_so():
    model, data = parse(BIRTH_DEATH, EXACTLY), cells(time=TIMES, y=Y)
    for call in (lambda: rn.forecast(model, data, [4]), lambda: rn.compare(model, data)):
        with pytest.raises(rn.InputError, match="holds snapshots"):
            call()


@pytest.mark.parametrize(
    ("lines", "error", "words"),
    [
        (f"{BIRTH_DEATH} | when M > 9: M = 0 | {EXACTLY}", rn.InputError, "line 4: .* master eq"),
        (f"0 -> M @ 1 | M -> 0 after 2 | {EXACTLY}", rn.InputError, "dwell time"),
        (
            f"start stationary | 0 -> Geometric(300) M @ 1 | M -> 0 @ 1 | {EXACTLY}",
            rn.FilterError,
            "too many",
        ),
        ("made: 0 -> M @ 1 | observe y ~ Poisson(made)", rn.InputError, "no period"),
        (f"start stationary | 0 -> M @ 1 | {EXACTLY}", rn.InputError, "grows without bound"),
        (f"start stationary | 0 -> M @ 1e7 | M -> 0 @ 1 | {EXACTLY}", rn.FilterError, "too many"),
        (f"{BIRTH_DEATH} | {EXACTLY}", rn.FilterError, "impossible.* 'start stationary'"),
    ],
)
def test_the_default_refuses_what_it_cannot_verify(lines, error, words):
    with pytest.raises(error, match=words):
        rn.filter(parse(lines), cells(y=Y))


def test_dusp1_has_the_likelihood_that_scipy_gives():
    model = parse(
        "time = -600 | Off = 2 | on = 0.005 | On -> Off @ 0.1 | On -> On + M @ 4 | M -> 0 @ 0.02",
        "Off -> On @ on * (1 if time < 0 else 1 + 4 * exp(-0.01 * time) * (1 - exp(-0.1 * time)))",
        "observe RNA_nuc ~ Exactly(M)",
    )
    data = rn.read_data(CELLS / "dusp1_dex_100nM.csv", snapshots=True)
    assert rn.Likelihood(model, data, free=["on"])([0.005]) == pytest.approx(-46021.18, abs=0.006)


@pytest.mark.parametrize("time", [0, 1.5])
@pytest.mark.parametrize("start", ["", "P ~ Poisson(2)"])
def test_bursts_leave_a_negative_binomial(time, start):
    text = "0 -> Geometric(b) P @ 2\nP -> 0 @ 1\nb = 1\nstart stationary\nobserve n ~ Exactly(P)\n"
    counts = np.append(np.random.default_rng(0).negative_binomial(2, 1 / 6, 300), 120)
    data = rn.read_data(pd.DataFrame({"time": time, "n": counts}), snapshots=True)
    likelihood = rn.Likelihood(rn.parse(text + start), data, free=["b"])
    for b in (5, 9):
        expected = stats.nbinom.logpmf(counts, 2, 1 / (1 + b)).sum()
        assert likelihood([b]) == pytest.approx(expected, abs=1e-4)


def test_cells_are_fixed_after_a_division():
    model = rn.parse("0 -> P @ 20\nat 1: P ~ Binomial(P, 0.5)\nobserve n ~ Exactly(P)")
    data = rn.read_data(pd.DataFrame({"time": 1.5, "n": [12, 20, 33]}), snapshots=True)
    expected = stats.poisson.logpmf([12, 20, 33], 20).sum()
    assert rn.filter(model, data).loglik == pytest.approx(expected, abs=1e-5)
