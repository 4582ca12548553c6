"""Every line has the effect that it seems to have, or is refused."""

import pickle

import numpy as np
import pytest

import rn_ssm as rn
from tests.oracles import table


def parse(text):
    return rn.parse(text.replace(" | ", "\n"))


def copies(model):
    return model, rn.parse(str(model)), pickle.loads(pickle.dumps(model))


def mean_at(text, time, method):
    model = parse(f"{text} | observe y ~ Normal(X, 1)")
    return rn.filter(model, table([time], y=[np.nan]), method, seed=1).mean.values[0, 0]


@pytest.mark.parametrize("method", ["lna", "gpf", "bootstrap:4000"])
def test_an_event_on_a_parameter_ends_the_step(method):
    found = mean_at("step 1 | 0 -> X @ k | k = 1000 | at 0.25: k = 0", 1, method)
    assert found == pytest.approx(250, abs=4 * np.sqrt(250 / 4000))


def test_each_stretch_between_events_has_equal_steps():
    text = "step 0.5 | X -> 2 X @ 1 | Y -> 0 @ k | X = 100 | k = 1 | at 0.25: k = 0 | at 1: Y = 0"
    steps = np.diff([0, 0.25, 0.625, 1, 1.5, 2])
    assert mean_at(text, 2, "lna") == pytest.approx(100 * np.prod(1 + steps))


@pytest.mark.parametrize("method", ["lna", "exact", "bootstrap:10"])
@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("at 1: X = X + 100 | at 1: X = X + 50", 150),
        ("at 0: X = X + 100 | at 0: X = 2 * X", 200),
        ("at 1, 1: X = X + 5", 10),
        ("d = 1 | at 1: d = 7 | at 1: X = X + d | at 1: d = 30 | at 1: X = X + d, d = 0", 37),
        ("d = 1 | at 0: X = X + d | at 0: d = 7 | at 0: X = X + d", 8),
    ],
)
def test_events_at_one_instant_apply_in_order(events, expected, method):
    assert mean_at(f"X -> 0 @ 0 | {events}", 1, method) == pytest.approx(expected)


@pytest.mark.parametrize(
    "cause", ["at 0.5: A = 1", "B -> A @ 1e3 | B = 1", "step 0.5 | B -> A @ 1e3 | B = 1"]
)
@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ("when A > 0: X = X + 100 | when A >= 1: X = X + 50", 150),
        # The second condition holds only between the other two events.
        ("when A > 0: X = 9 | when X > 5: X = X + 100 | when A > 0: X = X - 105", 4),
        ("when A > 0: X = X + 1, A = 0 | when X > 0 and X < 7 and A == 0: A = 1", 7),
    ],
)
def test_triggered_events_apply_in_order_and_are_retested(cause, events, expected):
    model = parse(f"species A | X -> 0 @ 0 | {cause} | {events}")
    for n in (1, 9):
        assert (rn.simulate(model, [1], n, seed=1).states.sel(species="X") == expected).all()


@pytest.mark.parametrize("cause", ["at 0.5: A = 1", "0 -> A @ 1e3"])
def test_events_that_never_rest_are_an_error(cause):
    model = parse(f"A -> 0 @ 0 | {cause} | when A == 1: A = 2 | when A == 2: A = 1")
    with pytest.raises(rn.FilterError, match="without end"):
        rn.simulate(model, [1], seed=1)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("beta = R0 * g | at 1: R0 = 0", [1, 0, 0]),
        ("beta = 2 * half | half = R0 * g / 2 | at 1, 2: R0 = R0 + 2", [1, 2, 3]),
        ("beta = R0 * g | at 1: R0 = 4 | at 2: g = 2", [1, 2, 8]),
        ("beta = R0 * g | at 1: R0 = 4, beta = 7", [1, 7, 7]),
        ("beta = 1 | before = beta | at 1: beta = 5 | at 2: beta = before", [1, 5, 1]),
        ("beta = R0 * g | X -> 0 @ g | at 1: g = 3, beta = beta", [1, 1, 1]),
    ],
)
def test_a_value_follows_an_event_on_what_it_was_worked_out_from(lines, expected):
    for model in copies(parse(f"0 -> X @ beta | R0 = 2 | g = 0.5 | {lines}")):
        assert [model.propensities([1], t)[0] for t in (0.5, 1.5, 2.5)] == expected


def test_a_value_follows_a_triggered_event_too():
    model = parse("0 -> X @ beta | beta = R0 * 500 | R0 = 2 | when X >= 5: R0 = 0")
    assert (rn.simulate(model, [1], 20, seed=1).states.sel(species="X") == 5).all()


def test_a_parameter_can_use_the_starting_counts():
    model = parse("S -> I @ 1 / N | S = 90 | I = 10 | N = initial(S) + initial(I)")
    assert [each.with_params(I=30).params for each in copies(model)] == [{"N": 120}] * 3


IDLE = [
    ("x = 100", "x", "nothing uses 'x', which is not 'X'"),
    ("x ~ Poisson(100)", "x", "which is not 'X'"),
    ("X0 = 100", "X0", "which is not 'X'"),
    ("initial_X = 100", "initial_X", "which is not 'X'"),
    ("\N{CYRILLIC CAPITAL LETTER HA} = 100", "\N{CYRILLIC CAPITAL LETTER HA}", "which is not 'X'"),
    ("Pery = 100 | species Prey", "Pery", "which is not 'Prey'"),
    ("Decay ~ RandomWalk(1)", "Decay", "which is not 'decay'"),
    ("covariate Decay = 0: 1, 9: 2", "Decay", "which is not 'decay'"),
    ("0 -> X ; 100 * (time == 3)", "time", "only for an instant"),
    ("0 -> X ; 100 if time % 7 == 0 else 1", "time", "only for an instant"),
    ("decai ~ Gamma(2, 1)", "decai", "which is not 'decay'"),
    ("at 1: n = 5 | n = 9 | X = n", "n", "uses 'n' after the start"),
    ("at 1: T = 5 | T = 3 | at T: X = 1", "T", "uses 'T' after the start"),
    ("w ~ GammaNoise(1)", "w", "no rate is multiplied"),
    ("when decay > 2: X = 0", "X", "never turns true"),
    ("decay ~ Exactly(2)", "decay", "has another value"),
]


@pytest.mark.parametrize(("lines", "name", "words"), IDLE)
def test_a_line_without_effect_is_refused_unless_it_is_said_to_be_unused(lines, name, words):
    text = f"X -> 0 @ decay | decay = 1 | {lines}"
    with pytest.raises(rn.InputError, match=f"line 3: this line has no effect.*{words}"):
        parse(text)
    model = parse(f"{text} | unused {name}")
    assert all(each == model for each in copies(model))


def test_a_misspelt_override_of_an_import_is_refused(write):
    write("X -> 0 @ gamma\ngamma = 1", "base.rn")
    with pytest.raises(rn.InputError, match="own.rn, line 2: .* 'gama', which is not 'gamma'"):
        rn.load(write('import "base.rn"\ngama = 2', "own.rn"))


def test_a_rate_may_pick_out_whole_days():
    model = parse("0 -> X ; 5 * (floor(time) % 7 == 3)")
    assert [model.propensities([0], t).item() for t in (2.5, 10.5)] == [0, 5]


def test_a_constant_that_is_merely_left_over_is_no_mistake():
    assert parse("X -> 0 @ k1 | k1 = 1 | k2 = 2 | N = 763").params == {"k1": 1, "k2": 2, "N": 763}


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        ("0 -> X @ b | b = 2 * k | at 1: k = 0", r"line 5: .* write 'b := 2 \* k'.* add 'b = b'"),
        ("0 -> X @ q | q = 1 | T = 1 | at 5: k = 2 | at T: q = k", "line above that sets 'k'"),
        ("0 -> X @ q | q = 1 | T = 9 | at T: q = k | at 5: k = 2", "line above that uses 'k'"),
        ("X ~ Poisson(5) | N = initial(X)", "cannot use a start that is random"),
    ],
)
def test_a_line_that_may_be_meant_otherwise_is_refused(lines, words):
    with pytest.raises(rn.InputError, match=words):
        parse(f"X -> 0 @ k | k = 1 | {lines}")


@pytest.mark.parametrize("method", ["gpf", "exact", "bootstrap:100"])
@pytest.mark.parametrize("size", ["Infinity", "s", "1 / phi"])
def test_a_negative_binomial_of_infinite_size_is_a_poisson(size, method):
    text = "0 -> X @ 9 | X -> 0 @ 1 | s = 1 | phi = 0 | observe y ~ "
    model = parse(f"{text}NegativeBinomial(X, {size})")
    model = model.with_params(s=np.inf) if size == "s" else model
    data = table([1, 2], y=[5, 9])
    expected = rn.filter(parse(f"{text}Poisson(X)"), data, method, seed=1).loglik
    for each in copies(model):
        assert rn.filter(each, data, method, seed=1).loglik == pytest.approx(expected, abs=1e-6)
