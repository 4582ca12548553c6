"""A count of firings covers its own period.

Firings at a constant rate are independent Poisson counts, so each likelihood has a closed form.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import table
from tests.own_filters import Arrivals, EnsembleKalman

NAN = np.nan
ONE = "onset: X -> X @ k\nX = 1\nk = 2\nobserve y ~ Exactly(onset)"
DATED = "time = 2023-01-01\n" + ONE
TWO = """
onset: X -> X @ k
death: X -> X @ d
X = 1
k = 2
d = 1
observe cases ~ Exactly(onset)
observe deaths ~ Exactly(death)
"""


def poisson(counts, means):
    return stats.poisson.logpmf(counts, means).sum()


def daily_and_weekly(days=21, deaths=(6, 9, 7)):
    data = table(np.arange(1, days + 1), cases=np.resize([2, 1, 3], days), deaths=NAN)
    data.loc[7 * np.arange(1, len(deaths) + 1), "deaths"] = deaths
    return data


def daily_and_weekly_loglik(data):
    return poisson(data["cases"].dropna(), 2) + poisson(data["deaths"].dropna(), 7)


def tracked(model, data, method):
    tracker = rn.Tracker(model, method, seed=1)
    for time, row in data.iterrows():
        tracker.update(time, row)
    return tracker


WEEKDAYS = [day for day in range(1, 20) if day % 7 not in (6, 0)]
# The times of readings, what follows the law, and the length that each covers.
SPACINGS = {
    "regular": ([7, 14, 21], "", [7, 7, 7]),
    "a week absent": ([7, 14, 28, 35], "", [7] * 4),
    "the second absent": ([7, 21, 28], "", [7] * 3),
    "two absent": ([7, 14, 28, 42], "", [7] * 4),
    "a late first": ([24, 31, 38], "", [7] * 3),
    "two readings": ([14, 21], "", [7, 7]),
    "weekends absent": (WEEKDAYS, "", [1] * len(WEEKDAYS)),
    "Monday holds the weekend": (WEEKDAYS, "since previous", np.diff(WEEKDAYS, prepend=0)),
    "a holiday": ([7, 14, 21, 29, 35, 42, 56], "", [7, 7, 7, 8, 6, 7, 7]),
    "three times a week": ([3, 5, 7, 10, 12, 14, 17], "", [3, 2, 2, 3, 2, 2, 3]),
    "daily, then weekly": ([*range(1, 8), 14, 21, 28, 42], "", [1] * 7 + [7] * 4),
    "months as days": ([31, 59, 90, 120, 151], "", [31, 28, 31, 30, 31]),
    "tenths": (0.1 * np.array([1, 2, 3, 5, 6]), "", [0.1] * 5),
    "the third absent": ([13, 20, 34], "", [7] * 3),
    "one reading": ([5], "", [5]),
    "irregular": ([0.5, 1.7, 4, 4.6, 9], "", [0.5, 1.2, 2.3, 0.6, 4.4]),
    "doubling": ([1, 2, 4, 8, 16], "", [1, 1, 2, 4, 8]),
    "stated": ([3, 7.5, 20], "over 2", [2] * 3),
    "one, stated": ([30], "over 7", [7]),
}


@pytest.mark.parametrize(("times", "suffix", "lengths"), SPACINGS.values(), ids=SPACINGS)
def test_each_reading_covers_its_period(times, suffix, lengths):
    model = rn.parse(f"{ONE} {suffix}")
    means = 2 * np.array(lengths)
    data = table(times, y=np.ceil(means))
    expected = pytest.approx(poisson(data["y"], means), abs=1e-6)
    assert rn.filter(model, data, "exact").loglik == expected
    assert tracked(model, data, "exact").loglik == expected


@pytest.mark.parametrize(
    ("cells", "lengths"),
    [
        ([4, NAN, 4, 4, NAN, NAN, 4], [2] * 4),
        ([NAN, NAN, 4], [2]),
        ([4, 4, NAN, 4, NAN, 4, NAN, 4], [2] * 5),
        ([NAN, NAN, 9, NAN, NAN, 9, NAN, NAN, NAN, NAN, NAN, 9], [6] * 3),
        ([NAN, NAN, 9, NAN, NAN, NAN, 9, NAN, NAN, 9, NAN, NAN, NAN, 9], [6, 8, 6, 8]),
    ],
)
def test_empty_rows_are_missed_readings_unless_they_only_fill_a_finer_table(cells, lengths):
    data = table(2 * np.arange(1, len(cells) + 1), y=cells)
    expected = pytest.approx(poisson(data["y"].dropna(), 2 * np.array(lengths)), abs=1e-6)
    assert rn.filter(rn.parse(ONE), data, "exact").loglik == expected
    assert tracked(rn.parse(ONE), data, "exact").loglik == expected


@pytest.mark.parametrize(
    ("labels", "days"),
    [
        (["2023-01", "2023-02", "2023-03"], [31, 28, 31]),
        (["2023-02", "2023-04"], [28, 30]),
        (["2023-03"], [31]),
        (["2023-W01", "2023-W02", "2023-W05"], [7, 7, 7]),
        (["2023-02-28", "2023-03-31", "2023-05-31", "2023-06-30"], [28, 31, 31, 30]),
        (["2023-01-14", "2023-01-21", "2023-02-04"], [7, 7, 7]),
    ],
)
def test_dated_rows(labels, days, tmp_path):
    model = rn.parse(DATED)
    counts = 2 * np.array(days) + 1
    data = pd.DataFrame({"date": labels, "y": counts})
    data.to_csv(tmp_path / "counts.csv", index=False)
    expected = pytest.approx(poisson(counts, 2 * np.array(days)), abs=1e-6)
    assert rn.filter(model, data, "exact").loglik == expected
    assert rn.filter(model, tmp_path / "counts.csv", "exact").loglik == expected
    assert tracked(model, data.set_index("date"), "exact").loglik == expected


def test_a_labelled_month_is_that_month_and_is_forecast_whole():
    model = rn.parse(DATED + "\nat 2023-02-01: k = 10")
    data = pd.DataFrame({"month": ["2023-01", "2023-02"], "y": [60, 285]})
    assert rn.filter(model, data, "exact").loglik == pytest.approx(poisson([60, 285], [62, 280]))
    later = rn.forecast(model, data, ["2023-04", "2023-05"], "gpf").observations
    np.testing.assert_allclose(later.mean.values.ravel(), [300, 310], rtol=1e-3)
    with pytest.raises(rn.InputError, match="these are weeks, but .* covers 30.4 days"):
        rn.forecast(model, data, ["2023-W30"], "gpf")


def test_one_missed_reading_beside_another_column():
    data = table([1, 2, 3], cases=[2, NAN, 3], deaths=1)
    expected = poisson([2, 3], 2) + poisson([1, 1, 1], 1)
    assert rn.filter(rn.parse(TWO), data, "exact").loglik == pytest.approx(expected)


def test_the_fitted_rates():
    def fitted(text, data, name):
        return rn.fit(rn.parse(text), data, "exact", free=[name]).params[name]

    assert fitted(ONE, table([7, 14, 28], y=70), "k") == pytest.approx(10, rel=1e-3)
    beside = table([3, 7, 11, 14, 21], y=[NAN, 70, NAN, 70, 70], z=[1, NAN, 1, NAN, NAN])
    assert fitted(ONE + "\nobserve z ~ Normal(X, 1)", beside, "k") == pytest.approx(10, rel=1e-3)
    assert fitted(TWO, daily_and_weekly(28, [20, 23, 19, 22]), "d") == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize(
    ("method", "error"),
    [("exact", 1e-6), ("auto", 0.5), ("bootstrap:20000", 0.3), ("bridge:12000", 0.3)],
)
def test_weekly_deaths_beside_daily_cases(method, error):
    data = daily_and_weekly(14, [6, 9]).drop(4)
    expected = pytest.approx(daily_and_weekly_loglik(data), abs=error)
    model = rn.parse(TWO)
    assert rn.filter(model, data, method, at=[0.5, 6.5, 7, 20], seed=1).loglik == expected
    assert tracked(model, data, method).loglik == expected
    assert rn.check(model, data, method, seed=1).logliks.sum() == expected
    smoothed = rn.smooth(model, data, method, at=[3.5, 7], seed=1)
    assert smoothed.loglik == expected
    deaths = smoothed.derived.mean.sel(quantity="death").values
    np.testing.assert_allclose(deaths, [3, 6], atol=max(error, 1e-4))


@pytest.mark.parametrize("method", ["lna", "gpf", "mixture:1"])
@pytest.mark.parametrize("step", [None, 0.5])
def test_one_reaction_read_daily_and_weekly_is_a_joint_normal(method, step):
    model = rn.parse(
        "onset: 0 -> X @ 500\nobserve cases ~ Normal(onset, 30)\nobserve deaths ~ Normal(onset, 40)"
    ).with_step(step)
    data = daily_and_weekly(21, [3400, 3480, 3550]).assign(cases=lambda x: 470 + 20 * x["cases"])
    data = data.drop(9)
    days = np.arange(1, 22)
    sums = [days == day for day in data.index] + [(days - 1) // 7 == week for week in range(3)]
    sums = np.array(sums, dtype=float)
    noise = np.diag([30**2] * len(data) + [40**2] * 3)
    law = stats.multivariate_normal(500 * sums.sum(axis=1), 500 * sums @ sums.T + noise)
    readings = np.concatenate([data["cases"], data["deaths"].dropna()])
    expected = pytest.approx(law.logpdf(readings), abs=1e-4)
    assert rn.filter(model, data, method).loglik == expected
    assert tracked(model, data, method).loglik == expected
    total = 21 * 500 + 500 * sums.sum(axis=1) @ np.linalg.solve(law.cov, readings - law.mean)
    week = 7 * 500 + 500 * sums[:, :7].sum(axis=1) @ np.linalg.solve(law.cov, readings - law.mean)
    smoothed = rn.smooth(model, data, method, at=[7, 21]).mean.values.ravel()
    np.testing.assert_allclose(smoothed, [week, total], rtol=1e-5)


def test_the_likelihood_check_and_a_censored_cell():
    model = rn.parse(TWO.replace("Exactly(death)", "Normal(death, 1)"))
    data = daily_and_weekly()
    loglik = rn.Likelihood(model, data, "gpf", free=["d"])
    assert loglik([1.3]) == pytest.approx(rn.filter(model.with_params(d=1.3), data, "gpf").loglik)
    cells = rn.check(model, data, "gpf", seed=1).cells
    np.testing.assert_allclose(cells.xs("deaths", level="column")["mean"], 7, rtol=0.02)
    bounded = data.astype(object)
    bounded.loc[14, "deaths"] = "<1000"
    expected = daily_and_weekly_loglik(data) - poisson(9, 7)
    assert rn.filter(rn.parse(TWO), bounded, "exact").loglik == pytest.approx(expected)


def test_each_series_of_a_panel_has_its_own_periods_or_else_the_others():
    times = {"a": [7, 14, 28, 35], "b": [3, 6, 9], "c": [21]}
    data = pd.concat({x: table(own, y=10) for x, own in times.items()}, names=["town"])
    expected = poisson(10, [14] * 4 + [6] * 3 + [14])
    assert rn.filter(rn.parse(ONE), data, "exact").loglik == pytest.approx(expected)


@pytest.mark.parametrize("method", ["gpf", "exact", "auto", "bootstrap:4000"])
def test_a_forecast_is_of_one_period(method):
    data = pd.concat({"a": table([7, 14, 21], y=14), "b": table([7], y=14)}, names=["town"])
    for times in [49], [28, 38.5, 70]:
        later = rn.forecast(rn.parse(ONE), data, times, method, seed=1)
        np.testing.assert_allclose(later.observations.mean, 14, atol=0.3)
        np.testing.assert_allclose(later.derived.mean, 14, atol=0.3)


def test_a_forecast_has_weekly_counts_only_where_a_week_ends(close_figures):
    data = daily_and_weekly(24)
    with pytest.warns(rn.FilterWarning, match="'deaths' is not forecast at time 25"):
        rn.forecast(rn.parse(TWO), data, [25], "gpf")
    later = rn.forecast(rn.parse(TWO), data, range(25, 36), "gpf")
    mean = later.observations.mean.to_pandas()
    np.testing.assert_allclose(mean["cases"], 2, atol=0.1)
    assert mean["deaths"].dropna().to_dict() == pytest.approx({28: 7, 35: 7}, abs=0.1)
    assert len(later.observations.plot().axes) == 2

    model = rn.parse(TWO.replace("(death)", "(death) since previous"))
    mean = rn.forecast(model, data, [25, 27], "gpf").observations.mean
    np.testing.assert_allclose(mean.sel(column="deaths"), [4, 2], atol=0.1)


def test_a_long_tracker_has_constant_memory_and_survives_pickling():
    model = rn.parse(TWO.replace("Exactly", "Poisson"))
    data = daily_and_weekly(560, [7] * 80).drop([70, 301, 302, 420])
    tracker = rn.Tracker(model, "lna")
    sizes = []
    for time, row in data.iterrows():
        tracker.update(time, row)
        if time in (250, 500):
            sizes.append(len(pickle.dumps(tracker)))
            tracker = pickle.loads(pickle.dumps(tracker))
    assert tracker.loglik == pytest.approx(rn.filter(model, data, "lna").loglik)
    assert sizes[1] < 1.1 * sizes[0]


class Resetting(EnsembleKalman):
    def update(self, states, time, row, rng):
        log_weights = self.model.observation_logpdf(states, time, row)
        weights = np.exp(log_weights)
        return rng.choice(states, len(states), p=weights / weights.sum()), np.log(weights.mean())

    def reset(self, states, columns):
        return np.where(np.isin(range(states.shape[1]), columns), 0, states)


def test_a_users_filter_honours_periods_or_refuses_them():
    model, data = rn.parse(TWO), daily_and_weekly(7, [6])
    found = rn.filter(model, data, rn.method(Resetting, size=5000), seed=1)
    assert found.loglik == pytest.approx(daily_and_weekly_loglik(data), abs=0.3)
    with pytest.raises(rn.InputError, match="EnsembleKalman cannot honour a count whose period"):
        rn.filter(model, data, EnsembleKalman)
    # One that resets in `update` still takes absent rows, and rows that are wholly empty.
    data = table([1, 2, 3, 4, 5, 6, 12], y=[NAN, NAN, 6, NAN, NAN, 5, 7])
    found = rn.filter(rn.parse(ONE), data, rn.method(EnsembleKalman, size=5000), seed=1)
    assert found.loglik == pytest.approx(poisson([6, 5, 7], 6), abs=0.2)


def test_inside_particles():
    particles = pytest.importorskip("particles")
    from particles.state_space_models import Bootstrap

    data = daily_and_weekly(14, [6, 9]).drop(4)
    ssm = rn.StateSpace(rn.parse(TWO), data.index)

    def loglik(fk_cls, rows, N):
        smc = particles.SMC(fk=fk_cls(ssm=ssm, data=rows), N=N)
        smc.run()
        return smc.logLt

    expected = daily_and_weekly_loglik(data)
    rows = data.to_numpy()
    assert loglik(rn.Exact, rows, 1) == loglik(rn.Exact, data, 1) == pytest.approx(expected)
    assert loglik(rn.GPF, rows, 1) == pytest.approx(rn.filter(ssm.model, data, "gpf").loglik)
    assert loglik(Bootstrap, rows, 20000) == pytest.approx(expected, abs=0.3)
    assert loglik(rn.Bridge, rows, 1000) == pytest.approx(expected, abs=0.3)
    with pytest.raises(rn.InputError, match="Arrivals cannot honour a count whose period"):
        loglik(Arrivals, rows, 1)


@pytest.mark.parametrize(
    ("times", "words"), [([7, 8, 9], "before its reading at time 7"), ([3, 10], "model's start")]
)
def test_a_stated_period_that_does_not_fit_is_refused(times, words):
    with pytest.raises(rn.InputError, match=words):
        rn.filter(rn.parse(ONE + " over 7"), table(times, y=14), "exact")


@pytest.mark.parametrize(
    ("times", "words", "line"),
    [
        ([3, 10, 17], "start the model at time -4", "\ntime = -4"),
        ([2, 3, 6, 7, 11, 12, 17], "no clear spacing", " since previous"),
    ],
)
def test_a_doubtful_period_is_named_and_the_advice_works(times, words, line):
    data = table(times, y=6)
    with pytest.warns(rn.FilterWarning, match=words):
        assert words in rn.filter(rn.parse(ONE), data, "exact").warnings[0]
    assert not rn.filter(rn.parse(ONE + line), data, "exact").warnings


@pytest.mark.parametrize("weeks", [2, 3, 5])
def test_weekly_reports_that_become_daily(weeks):
    model = rn.parse("onset: 0 -> X @ 2\nobserve y ~ Exactly(onset)")
    gaps = np.array([7] * weeks + [1] * 20)
    result = rn.filter(model, table(gaps.cumsum(), y=2 * gaps))
    assert result.loglik == pytest.approx(stats.poisson.logpmf(2 * gaps, 2 * gaps).sum())


def test_a_count_at_the_start_is_told_to_start_earlier():
    text, data = "onset: 0 -> X @ 2\nobserve y ~ Exactly(onset)", table([0, 1, 2], y=[2, 3, 1])
    with pytest.raises(rn.FilterError, match="start the model one period earlier"):
        rn.filter(rn.parse(text), data)
    result = rn.filter(rn.parse(text + "\ntime = -1"), data)
    assert result.loglik == pytest.approx(stats.poisson.logpmf([2, 3, 1], 2).sum())
