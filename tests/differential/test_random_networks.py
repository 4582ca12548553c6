"""Every built-in method against the dense oracle, on small random networks.

It needs `-m slow`. RN_SSM_DIFFERENTIAL=300 takes that many networks, and 300:600 those seeds.
Each test records its `outcome`, which `--junitxml` shows.
"""

import functools
import os
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn
from rn_ssm.filters.registry import BUILT_IN
from tests.differential.cases import Case, random_case
from tests.differential.oracle import Answer, Oracle, logsumexp
from tests.oracles import table

SEEDS = range(*map(int, os.environ.get("RN_SSM_DIFFERENTIAL", "10").split(":")))
REPEATS = 12
# Student's t with 11 degrees of freedom is beyond this once in 40,000.
STANDARD_ERRORS = 7
# The steps' relative error in the mean and sd of an affine network, which theory makes exact.
# The gamma projection keeps E[log x] in place of the variance.
AFFINE = {"lna": 1e-4, "gpf": 1e-4, "gamma-closure": 1e-4, "gamma": 1e-4}
OTHER_AFFINE = 0.02
FOR_ONE_SPECIES = ("qpf", "ppf", "gamma", "gamma-closure")


class Trial(NamedTuple):
    case: Case
    model: rn.Model
    data: pd.DataFrame
    answer: Answer
    without_data: Answer

    def __repr__(self):
        return f"rn.parse({str(self.model)!r})\n{self.data.reset_index().to_dict('list')}"


@functools.lru_cache(maxsize=10)
def trial(seed):
    case = random_case(seed)
    oracle = Oracle(case)
    model = rn.parse(case.text).with_params(**case.values)
    if case.covariates is not None:
        model = model.with_covariates(case.covariates)
    for attempt in range(1, 20):
        data, log_weights = _data(case, oracle, np.random.default_rng([seed, attempt]))
        answer = oracle.answer(log_weights)
        if answer.at_cap < 1e-9:
            return Trial(case, model, data, answer, oracle.answer(np.zeros_like(log_weights)))
    raise AssertionError("The oracle's box is too small for this network.")


def _data(case, oracle, rng):
    """A table, and each row's log-likelihood at each state. An outlier is any state's row."""
    path = oracle.path(rng)
    if "outlier" in case.features:
        path[rng.integers(len(path))] = rng.integers(len(oracle.states))
    readings = 2 if "replicates" in case.features else 1
    law = case.law(oracle.counts[case.observed])
    cells, log_weights = zip(
        *(_cell(case, law, state, rng) for state in np.repeat(path, readings)), strict=True
    )
    data = table(case.clock + np.repeat(case.times, readings), y=cells)
    if readings > 1:
        data = data.set_index(pd.Index([1, 2] * len(path), name="replicate"), append=True)
    return data, np.reshape(log_weights, (len(path), readings, -1)).sum(axis=1)


def _cell(case, law, state, rng):
    draws = law.rvs(random_state=rng)
    y = float(draws[state])
    if rng.random() < 0.1 and not case.counter:  # the oracle resets a counter at every row
        return np.nan, np.zeros(len(draws))
    is_count = hasattr(law, "logpmf")
    if "censored cells" in case.features and rng.random() < 0.5:
        with np.errstate(all="ignore"):
            if y < 4 or rng.random() < 0.5:
                bound = np.floor(y) + 2
                return f"<{bound:.0f}", np.fmax(law.logcdf(bound - is_count), -np.inf)
            bound = np.floor(y) - 2
            return f">{bound:.0f}", np.fmax(law.logsf(bound), -np.inf)
    return y, law.logpmf(y) if is_count else law.logpdf(y)


def run(function, *arguments, **options):
    """The result, or else "warned" or "refused"."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rn.FilterWarning)
            return function(*arguments, **options)
    except rn.FilterWarning:
        return "warned"
    except (rn.FilterError, rn.InputError):
        return "refused"


def check_exact(trial, method):
    answer = trial.answer
    if answer.loglik == -np.inf:
        with pytest.raises(rn.FilterError, match="impossible"):
            rn.filter(trial.model, trial.data, method)
        return "refused"
    filtered = rn.filter(trial.model, trial.data, method)
    smoothed = rn.smooth(trial.model, trial.data, method)
    # Where rates vary, both it and the oracle have the error of their steps.
    steps = 1e-8 if trial.case.corners is None else 2e-4
    slack = filtered.diagnostics["truncation_error"] + steps
    assert slack < 1e-3
    assert filtered.loglik == pytest.approx(answer.loglik, abs=slack), trial
    np.testing.assert_allclose(filtered.mean, answer.mean, slack, 10 * slack)
    np.testing.assert_allclose(smoothed.mean, answer.smoothed_mean, slack, 10 * slack)
    return "right"


def check_unbiased(trial, method):
    answer = trial.answer
    results = []
    for seed in range(REPEATS):
        results.append(run(rn.filter, trial.model, trial.data, method, seed=seed))
        if isinstance(results[-1], str):
            return results[-1]
    logliks = np.array([each.loglik for each in results])
    error = logsumexp(logliks) - np.log(REPEATS) - answer.loglik
    assert abs(error) < STANDARD_ERRORS * logliks.std(ddof=1) / REPEATS**0.5 + 0.01, trial
    means = np.array([each.mean for each in results])
    # A ratio of weighted sums has a small bias, and a rare count may be in no run at all.
    slack = STANDARD_ERRORS * means.std(axis=0, ddof=1) / REPEATS**0.5 + 0.05 * answer.sd + 0.01
    assert (abs(means.mean(axis=0) - answer.mean) < slack).all(), trial
    return "right"


def check_approximate(trial, method):
    answer = trial.answer
    result = run(rn.filter, trial.model, trial.data, method, seed=1)
    if isinstance(result, str):
        return result
    assert abs(result.loglik - answer.loglik) < 1 + 0.75 * len(answer.mean), trial
    assert (abs(result.mean - answer.mean) < 1.5 * answer.sd + 1).all(), trial
    return "close"


def check_affine_moments(trial, name):
    result = run(
        rn.filter, trial.model, table(trial.case.clock + trial.case.times, y=np.nan), name, seed=1
    )
    if isinstance(result, str):
        return
    expected = trial.without_data
    slack = AFFINE.get(name, OTHER_AFFINE)
    np.testing.assert_allclose(result.mean, expected.mean, slack, slack, err_msg=repr(trial))
    if name != "gamma":
        np.testing.assert_allclose(result.sd, expected.sd, slack, slack, err_msg=repr(trial))


@functools.cache
def outcome(seed, name):
    method = rn.method(name)
    # With no index there is nothing to cut, so the block filter is unbiased too.
    if method.is_unbiased or name == "block":
        check = check_unbiased if method.is_random else check_exact
    else:
        check = check_approximate
        if trial(seed).case.is_affine:
            check_affine_moments(trial(seed), name)
    return check(trial(seed), method)


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_right_or_warned_or_refused(seed, name):
    takes_any_network = name in ("lna", "gpf", "mixture", "exact")
    if outcome(seed, name) == "refused" and takes_any_network:
        assert "outlier" in trial(seed).case.features


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.slow
def test_no_method_hides_behind_warnings_and_refusals(name):
    answers = [outcome(seed, name) in ("right", "close") for seed in range(10)]
    assert sum(answers) >= (1 if name in FOR_ONE_SPECIES else 5), answers


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rn_ssm.FilterWarning")
def test_the_default_keeps_its_promise(seed):
    model, data, answer = trial(seed)[1:4]
    if answer.loglik == -np.inf:
        with pytest.raises(rn.FilterError, match="impossible"):
            rn.filter(model, data)
        return
    result = rn.filter(model, data)
    errors = (result.mean.values - answer.mean) / answer.sd.clip(0.1)
    assert np.sqrt(np.mean(errors**2)) < 0.1, trial(seed)
    assert result.loglik == pytest.approx(answer.loglik, abs=0.5), trial(seed)
