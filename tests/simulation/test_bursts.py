"""Products whose number is drawn, and events that draw, against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rn_ssm as rn

BURSTS = "0 -> Geometric(b) P @ a\nP -> 0 @ 1\na = 2\nb = 5\nstart stationary\n"
DIVISION = "0 -> P @ 20\nat 1:12: P ~ Binomial(P, 0.5)\n"


def rows(times, **columns):
    return pd.DataFrame(columns, index=pd.Index(times, name="time"))


def unseen(text, times, method):
    model = rn.parse(text + "\nobserve y ~ Normal(P, 1e9)")
    return rn.filter(model, rows(times, y=0.0), method, seed=1)


def draws(model, time, n=20_000, name="P"):
    return rn.simulate(model, [time], n=n, seed=1).states.sel(species=name).values.ravel()


def assert_follows(values, law):
    edges = np.unique(law.ppf(np.linspace(0.02, 0.98, 25)))
    expected = np.diff([0, *law.cdf(edges), 1]) * len(values)
    found = np.bincount(np.searchsorted(edges, values), minlength=len(expected))
    assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > 1e-3


def test_geometric_bursts_leave_a_negative_binomial():
    law = stats.nbinom(2, 1 / 6)
    assert_follows(draws(rn.parse(BURSTS), 1), law)
    for method in ("lna", "gpf", "exact"):
        found = unseen(BURSTS, [1], method)
        assert [found.mean.item(), found.sd.item()] == pytest.approx([10, law.std()], rel=1e-5)


@pytest.mark.parametrize("count", [0, 12, 200])
def test_the_default_has_the_likelihood_of_a_count_however_far_out(count):
    model = rn.parse(BURSTS + "observe y ~ Exactly(P)")
    found = rn.filter(model, rows([0.5], y=count))
    assert found.loglik == pytest.approx(stats.nbinom.logpmf(count, 2, 1 / 6), abs=1e-4)


@pytest.mark.parametrize("step", ["", "step 1"])
@pytest.mark.parametrize(
    ("number", "cells", "law"),
    [
        ("Poisson(3)", 2, stats.poisson(6)),
        ("Poisson(1e7)", 3, stats.poisson(3e7)),
        ("Binomial(5000, 0.7)", 3, stats.binom(15_000, 0.7)),
        ("Binomial(6, 0.2)", 2, stats.binom(12, 0.2)),
        ("NegativeBinomial(8, 0.5)", 2, stats.nbinom(1, 1 / 17)),
        ("NegativeBinomial(90, 4)", 3, stats.nbinom(12, 4 / 94)),
        ("BetaBinomial(40, 0.5, 2)", 1, stats.betabinom(40, 0.5, 2)),
        ("ZeroInflatedPoisson(4, 0)", 2, stats.poisson(8)),
    ],
)
def test_each_law_of_counts_is_drawn_exactly(number, cells, law, step):
    model = rn.parse(f"I -> {number} P @ 100\nI = {cells}\n{step}")
    assert_follows(draws(model, 1, 10_000), law)


def test_a_parameter_is_a_whole_number_also_when_it_is_fitted():
    model = rn.parse("I -> n P @ 1\nI = 40\nn = 7\nobserve y ~ Poisson(P)")
    assert set(draws(model, 50, 5)) == {280}
    with pytest.raises(rn.InputError, match="line 1: the number of 'P' made must be a whole"):
        draws(model.with_params(n=2.5), 1)
    fitted = rn.fit(model, rows([40, 41], y=[108, 112]), "gpf", ["n"])
    assert fitted.params["n"] == 3
    assert set(draws(rn.parse(str(fitted.model)), 50, 5)) == {120}


def test_a_burst_breaks_a_total_that_one_product_would_keep():
    model = rn.parse("A -> Poisson(3) B @ 1\nA = 200\nobserve y ~ Exactly(B)")
    found = rn.filter(model, rows([30], y=611), "gpf").loglik
    assert found == pytest.approx(stats.poisson.logpmf(611, 600), abs=0.02)


@pytest.mark.parametrize("genes", [3, 120])
def test_indexed_bursts_have_their_own_sizes_in_large_and_small_networks(genes):
    sizes = 1 + np.arange(genes) % 4
    text = f"index g = 1:{genes}\nb[g] = {', '.join(map(str, sizes))}\n"
    model = rn.parse(
        text + "0 -> Geometric(b[g]) P[g] @ 2\nP[g] -> 0 @ 1\nobserve y ~ Normal(P[1], 1e9)"
    )
    assert str(rn.parse(str(model))) == str(pickle.loads(pickle.dumps(model))) == str(model)
    means = rn.simulate(model, [12], n=400, seed=1).states.mean("replicate").values.ravel()
    errors = (means - 2 * sizes) / np.sqrt(2 * sizes * (1 + sizes) / 400)
    assert stats.chi2.sf(errors @ errors, genes) > 1e-3
    found = rn.filter(model, rows([12], y=0.0), "gpf")
    np.testing.assert_allclose(found.sd.values.ravel() ** 2, 2 * sizes * (1 + sizes), rtol=1e-3)


def test_a_newborn_cell_has_a_poisson_count():
    mean = 20 * (1 - 2.0**-12)
    for text in (DIVISION, DIVISION + "step 0.25"):
        assert_follows(draws(rn.parse(text), 12), stats.poisson(mean))
    for method in ("lna", "gpf", "exact"):
        found = unseen(DIVISION, [12], method)
        assert [found.mean.item(), found.sd.item() ** 2] == pytest.approx([mean, mean], rel=1e-6)


def test_smoothing_goes_back_through_a_division():
    model = rn.parse("0 -> P @ 10\nat 1.5: P ~ Binomial(P, 0.3)\nobserve y ~ Exactly(P)")
    # Of those there at time 1, the lost are Poisson(7), and the kept a share of the reading.
    data = rows([1, 2], y=[np.nan, 19])
    for method, tolerance in [("exact", 1e-6), ("gpf", 1e-3), ("bootstrap:100000", 0.4)]:
        found = rn.smooth(model, data, method, seed=1)
        assert found.mean.values[0, 0] == pytest.approx(7 + 19 * 3 / 9.5, abs=tolerance)


@pytest.mark.parametrize("step", ["", "step 0.01"])
def test_an_event_that_the_counts_trigger_may_draw(step):
    model = rn.parse(
        f"A -> B @ 50\nA = 1\nspecies P, Q\nwhen B > 0: P ~ Poisson(9), Q ~ Poisson(9)\n{step}"
    )
    assert_follows(draws(model, 1) + draws(model, 1, name="Q"), stats.poisson(18))


def test_a_drawn_parameter_is_part_of_the_state():
    model = rn.parse("0 -> P @ k\nk = 0\nat 1: k ~ Gamma(3, 0.5)")
    assert_follows(draws(model, 2), stats.nbinom(3, 1 / 3))
    found = unseen(str(model), [2], "gpf").sd.sel(species="P").item()
    assert found**2 == pytest.approx(18, rel=1e-4)


@pytest.mark.parametrize("words", [("1", "0"), ("TRUE", "FALSE"), ("yes", "")])
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_each_lineage_has_its_own_divisions(tmp_path, words, method):
    yes, no = words
    (path := tmp_path / "cells.csv").write_text(
        f"cell,time,divided,y\na,1,{yes},\na,2,{no},\na,3,{no},26\nb,1,{no},\nb,2,{yes},\nb,3,{yes},9"
    )
    text = "0 -> P @ 10\nat rows where divided: P ~ Binomial(P, 0.5)\nobserve y ~ Exactly(P)"
    model = rn.parse(str(rn.parse(text)))
    found = rn.filter(model, rn.read_data(path, by="cell"), method)
    assert found.loglik == pytest.approx(stats.poisson.logpmf([26, 9], [25, 10]).sum(), abs=1e-5)


def test_a_row_can_give_its_own_dose():
    model = rn.parse("P -> 0 @ 1\nat rows where dose > 0: P = P + dose\nobserve y ~ Normal(P, 1e9)")
    found = rn.filter(model, rows([1, 2, 3], dose=[100, 0, 30], y=0.0), "gpf")
    np.testing.assert_allclose(
        found.mean.values.ravel(), [100, 100 / np.e, 30 + 100 / np.e**2], 1e-5
    )


@pytest.mark.parametrize("method", ["qpf", "gamma", "mixture", "bridge"])
def test_other_methods_refuse_bursts_by_name(method):
    with pytest.raises(rn.InputError, match=r"line 1: .* cannot honour a burst\. Try 'lna'"):
        unseen(BURSTS, [1], method)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 -> Normal(3, 1) P @ 1", "the number of 'P' made is a count"),
        ("0 -> Poisson(A) P + A @ 1", "can use parameters, but not the species 'A'"),
        ("Poisson(2) P -> 0 @ 1", "Only the number of a product"),
        ("0 -> A P @ 1", r"Write 'A \+ P'"),
        ("0 -> Geometrc(2) P @ 1", "Geometric"),
        ("0 -> Poisson(-1) P @ 1", r"the mean of Poisson\(-1\) must be"),
        ("0 -> P @ 1\nat 1: P ~ P / 2", "sets values or draws them"),
        ("0 -> P @ 1\nat 1: P ~ Gamma(2, 1)", "the new count of 'P' is a count"),
        ("0 -> P @ 9\nat 1: P ~ Binomial(9, P)", r"the p of Binomial\(9, P\) must be between"),
        ("0 -> P @ 1\nat rows where P > 3: P = 0", "but not the species 'P'"),
    ],
)
def test_mistakes_are_named_with_their_line(text, message):
    with pytest.raises(rn.InputError, match=rf"line \d: .*{message}"):
        draws(rn.parse(text), 2, 10)
