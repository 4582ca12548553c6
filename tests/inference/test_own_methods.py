"""A user's method in each function of inference, and no method led astray by `gpf`."""

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.inference.moments import assert_moments
from tests.oracles import table
from tests.own_filters import Arrivals, EnsembleKalman

# The posterior is Gamma(2 + 20, 1 + 4), and the maximum is at 5.
TEXT = "0 -> X @ k\nk ~ Gamma(2, 1)\nobserve y ~ Exactly(X)"
MODEL, TOTALS = rn.parse(TEXT), table(range(1, 5), y=[4, 11, 14, 20])
POSTERIOR = stats.gamma(22, scale=1 / 5)


class Counting(rn.Filter):
    """The exact filter of arrivals that are counted without error. It ignores all but k."""

    honours = "all"
    is_unbiased = True

    def __init__(self, model, gain=1):
        super().__init__(model)
        self.rate = gain * model.params["k"]

    def start(self, rng):
        return 0.0, 0.0

    def predict(self, belief, t0, t1, rng):
        return belief[0], belief[1] + self.rate * (t1 - t0)

    def update(self, belief, time, row, rng):
        if np.isnan(row[0]):
            return belief, 0.0
        return (row[0], 0.0), stats.poisson._logpmf(row[0] - belief[0], belief[1])

    def distribution(self, belief):
        return self.normal(sum(belief), belief[1])


class NoisyCounting(Counting):
    is_random = True

    def update(self, belief, time, row, rng):
        belief, loglik = super().update(belief, time, row, rng)
        return belief, loglik + rng.normal(-(0.1**2) / 2, 0.1)


@pytest.mark.parametrize("method", [Counting, Arrivals])
def test_fit_check_and_forecast(method):
    if method is Arrivals:
        pytest.importorskip("particles")
    fitted = rn.fit(MODEL, TOTALS, method, starts=2)
    assert fitted.params["k"] == pytest.approx(5, rel=1e-3)
    assert fitted.se["k"] == pytest.approx(np.sqrt(5 / 4), rel=0.01)
    cells = rn.check(fitted.model, TOTALS, method, seed=1).cells
    np.testing.assert_allclose(cells["mean"], [5, 9, 16, 19], atol=0.1)
    later = rn.forecast(fitted.model, TOTALS, [6], method, seed=1)
    assert (later.mean.item(), later.sd.item() ** 2) == pytest.approx((30, 10), rel=1e-3)


@pytest.mark.parametrize("extra", ["", "when X > 1000: X = 0"], ids=["wrong", "refuses"])
@pytest.mark.parametrize("method", [Counting, NoisyCounting])
def test_it_does_not_matter_that_gpf_is_wrong_or_refuses(method, extra):
    model = rn.parse(f"{TEXT}\n{extra}")
    fitted = rn.fit(model, TOTALS, rn.method(method, gain=50), starts=1, workers=1)
    assert fitted.params["k"] == pytest.approx(0.1, abs=0.3 * np.sqrt(5 / 4) / 50)


def test_a_random_filter_samples_the_posterior_without_gpf():
    model = rn.parse(f"{TEXT}\nwhen X > 1000: X = 0")
    result = rn.sample(model, TOTALS, NoisyCounting, 400, 2, seed=1, workers=1, tune=100)
    assert_moments(result, "k", POSTERIOR.mean(), POSTERIOR.std())


@pytest.mark.slow
def test_workers_sample_correct_and_forecast_with_a_class_that_cannot_be_imported():
    class Local(Counting):
        pass

    wrong = rn.method(Local, gain=1.1)
    result = rn.sample(MODEL, TOTALS, wrong, 600, 2, Local, seed=1, workers=2, weighted=1200)
    assert_moments(result, "k", POSTERIOR.mean(), POSTERIOR.std())
    here, there = (
        rn.forecast(MODEL, TOTALS, [5], Local, result, 1, workers, draws=20) for workers in (1, 2)
    )
    assert here.to_dataset().equals(there.to_dataset())


@pytest.mark.filterwarnings("ignore:.*(ESS|R-hat|trusted):rn_ssm.FilterWarning")
def test_a_random_filter_that_is_biased_is_not_taken_for_exact():
    model = rn.parse(TEXT.replace("Exactly(X)", "Normal(X, 2)"))
    biased = rn.method(EnsembleKalman, size=30)
    with pytest.raises(rn.InputError, match="correct must be"):
        rn.sample(model, TOTALS, "gpf", correct=biased)
    result = rn.sample(model, TOTALS[:1], biased, 10, 1, "exact", seed=1, workers=1, tune=0)
    assert result.attrs["correction"] == "exact"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(ESS|R-hat):rn_ssm.FilterWarning")
def test_the_mixture_finds_a_toggle_switch_from_values_at_which_it_has_one_state(shared_data):
    folder = shared_data / "benchmarks"
    text = (folder / "toggle.rn").read_text().replace("90", "top")
    model = rn.parse(f"{text}\ntop = 50\ntop ~ LogNormal(4, 0.5)")
    fitted = rn.fit(model, folder / "toggle.csv", "mixture", starts=2)
    # The data were simulated at 90, where the exact log-likelihood is −198.18.
    assert fitted.loglik > -198.18 - 0.2
    assert fitted.params["top"] == pytest.approx(90, abs=3 * fitted.se["top"])
    assert fitted.se["top"] < 10
    drawn = rn.sample(model, folder / "toggle.csv", "mixture", 30, 1, seed=1, workers=1, tune=0)
    median = float(drawn.posterior["top"].median())
    assert median == pytest.approx(fitted.params["top"], abs=2 * fitted.se["top"])
