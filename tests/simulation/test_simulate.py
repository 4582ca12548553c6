import numpy as np
import pytest
from scipy import linalg, stats

import rn_ssm as rn
from tests.oracles import assert_follows, assert_mean_is, rate_matrix


def counts(text, times, n=200, species=0):
    return rn.simulate(rn.parse(text), times, n=n, seed=1).states.values[:, :, species]


def test_immigration_and_death_is_poisson_at_each_time():
    times = np.array([0.1, 1, 6])
    paths = counts("0 -> X @ 10\nX -> 0 @ 0.5", times, n=50_000)
    for sample, mean in zip(paths.T, 20 * (1 - np.exp(-times / 2)), strict=True):
        assert_follows(sample, stats.poisson.pmf(np.arange(100), mean))
    # The survivors carry the memory from one time to the next.
    centred = paths - paths.mean(axis=0)
    assert_mean_is(centred[:, 0] * centred[:, 1], 20 * (1 - np.exp(-0.05)) * np.exp(-0.45))


def test_dimerisation_follows_the_master_equation():
    dimers = counts("2 P <-> D @ 0.05, 0.4\nP = 40", [0.7], n=50_000, species=1)
    jumps = [(1, lambda d: 0.05 * (40 - 2 * d) * (39 - 2 * d) / 2), (-1, lambda d: 0.4 * d)]
    assert_follows(dimers.ravel(), linalg.expm(0.7 * rate_matrix(20, jumps))[0])


def test_explicit_laws_follow_the_master_equation():
    text = "0 -> 3 X ; 9 / (1 + (X / 8)^n)\nX -> 0 ; 6 if X > 10 else 2\n3 X -> 0 @ 0.01\nn = 2.5"
    jumps = [
        (3, lambda x: 9 / (1 + (x / 8) ** 2.5)),
        (-1, lambda x: 6 if x > 10 else 2),
        (-3, lambda x: 0.01 * x * (x - 1) * (x - 2) / 6),
    ]
    assert_follows(counts(text, [2], n=50_000).ravel(), linalg.expm(2 * rate_matrix(70, jumps))[0])


def test_a_large_network_spreads_its_molecules_as_a_random_walk():
    text = "\n".join(f"X{i} -> X{i + 1} @ 1" for i in range(60)) + "\nX0 = 500"
    states = rn.simulate(rn.parse(text), [12], n=40, seed=1).states.values
    positions = np.repeat(np.arange(61), states.sum(axis=(0, 1)))
    assert_follows(positions, stats.poisson.pmf(np.arange(61), 12))


def test_totals_are_conserved_and_counts_never_negative(sir):
    states = rn.simulate(sir, np.arange(40), n=300, seed=1).states
    assert states.dims == ("replicate", "time", "species")
    assert (states.sum("species") == 763).all()
    assert states.min() == 0


@pytest.mark.parametrize("n", [1, 50])
@pytest.mark.parametrize(
    ("text", "end"),
    [
        ("2 X -> 0 @ 1\nX = 9", 1),
        ("X -> 0 ; 5\nX = 9", 0),
        ("2 X -> 0 ; 5\nX = 9", 1),
        ("X -> Y ; X / (X + Z)\nZ -> 0 @ 1\nX = 9", 0),
        ("0 -> X ; 0.1 * (30 - X)", 30),
        ("0 -> X ; 9 * (1 - X / K)\nK = 49", 49),
    ],
)
def test_where_a_path_stops(text, end, n):
    assert (counts(text, [1000], n) == end).all()


def test_the_clock_starts_at_the_models_start_time():
    assert_mean_is(counts("0 -> X @ 5\ntime = 1900", [1900, 1902], n=2000), [0, 10])


def test_seeds(sir):
    first, again, other = (rn.simulate(sir, [4, 8], n=9, seed=seed) for seed in (1, 1, 2))
    assert first.states.equals(again.states)
    assert not first.states.equals(other.states)
    assert first.data(3).equals(again.data(3))
    assert first.data(3).equals(first.data(3))


def test_data_follow_their_laws():
    model = rn.parse(
        """X -> 0 @ 0
        X = 12
        observe a ~ Poisson(X / 2)
        observe b ~ NegativeBinomial(X, 4)
        observe c ~ Binomial(X, 0.25)
        observe d, e ~ MultivariateNormal([X, 1], [[4, -3], [-3, 9]])"""
    )
    data, support = rn.simulate(model, np.arange(20_000), seed=1).data(0), np.arange(150)
    assert_follows(data["a"], stats.poisson.pmf(support, 6))
    assert_follows(data["b"], stats.nbinom.pmf(support, 4, 0.25))
    assert_follows(data["c"], stats.binom.pmf(support, 12, 0.25))
    d, e = data["d"] - 12, data["e"] - 1
    assert_mean_is(np.transpose([d, e, d * d, d * e, e * e]), [0, 0, 4, -3, 9])


@pytest.mark.parametrize("n", [1, 50])
@pytest.mark.parametrize(
    ("law", "value"), [("3 - X", "-1"), ("sqrt(3 - X)", "nan"), ("1 / (4 - X)", "inf")]
)
def test_an_invalid_propensity_names_its_line_and_state(law, value, n):
    message = f"line 2: the propensity of 'odd' .* is {value} at X = 4, Y = .*times 0 and 9"
    with pytest.raises(rn.InputError, match=message):
        counts(f"0 -> X @ 5\nodd: 0 -> Y ; {law}", [9], n)


def test_an_explosion_stops_at_the_event_budget():
    model = rn.parse("2 X -> 3 X @ 1\nX = 10")
    with pytest.raises(rn.FilterError, match="between times 0 and 5, after 100,000,000 events"):
        rn.simulate(model, [5], seed=1)
    with pytest.raises(rn.FilterError, match="after 1,000 events.*max_events"):
        rn.simulate(model, [5], n=50, seed=1, max_events=1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [2, 1]}, "must increase"),
        ({"times": [-1]}, "before the model's start"),
        ({"times": []}, "one or more"),
        ({"times": [1], "n": 0}, "n must be a whole number"),
        ({"times": [1], "seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments(sir, arguments, message):
    with pytest.raises(rn.InputError, match=message):
        rn.simulate(sir, **arguments)


def test_dates_that_go_in_stand_beside_the_times():
    model = rn.parse("time = 2020-03-01\n0 -> X @ 5")
    states = rn.simulate(model, ["2020-03-02", "2020-03-09"], seed=1).states
    assert states["time"].values.tolist() == [1, 8]
    assert states["date"].dt.strftime("%m-%d").values.tolist() == ["03-02", "03-09"]
    assert "date" not in rn.simulate(model, [1, 8], seed=1).states.coords
