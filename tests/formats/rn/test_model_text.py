import contextlib
import math
import random
import re

import pytest

import rn_ssm as rn


@pytest.mark.parametrize("name", rn.catalog.models())
def test_round_trip(name):
    model = rn.catalog.model(name)
    again = rn.parse(str(model))
    assert (str(again), again.params) == (str(model), model.params)


def test_forms_of_a_reaction():
    model = rn.parse(
        "bind: A + 2B <-> C @ max(f, 1), r  # note\n -> A @ 1\nB + B → ∅ ; r\nf=2\nr=3"
    )
    assert str(model).splitlines()[:4] == [
        "bind: A + 2 B -> C @ max(f, 1)",
        "bind_reverse: C -> A + 2 B @ r",
        "0 -> A @ 1",
        "2 B -> 0 ; r",
    ]


@pytest.mark.parametrize(
    "name",
    [
        "I",
        "E",
        "N",
        "gamma",
        "lambda",
        "in",
        "β",
        "if",
        "else",
        "pi",
        "exp",
        "None",
        "self",
        "observe",
    ],
)
def test_every_name_is_the_users(name):
    model = rn.parse(f"0 -> X @ k\n{name} = 2\nk = {name} * exp(0) if {name} > 1 else {name}")
    assert model.with_params(**{name: 5}).params["k"] == 5
    as_species = rn.parse(f"{name} -> 0 ; 9 * {name}\n{name} = 3")
    assert rn.simulate(as_species, [0, 9], seed=1).states.values.ravel().tolist() == [3, 0]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-a^2 + 2^3^2", 503),
        ("a ** -1 / 2 / 5", 1 / 30),
        ("a - 1 - (1 - a)", 4),
        ("1e-3 + .5 + 007", 7.501),
        ("sqrt(a) * log(a) + sin(pi / a) - cos(a)", 3**0.5 * math.log(3) + 0.75**0.5 - math.cos(3)),
        ("min(a, 2, 5) + max(a, 4) + abs(1 - a)", 8),
        ("10 * (a > 2) + (a == 3) + (a != 3) + (1 < a <= 2)", 11),
        ("1 if a < 2 else 2 if a < 4 and a > 0 or a > 9 else 3", 2),
        ("7 if (1 if a > 1 else a) < 2 else 8", 7),
        (" + ".join(["a"] * 500), 1500),
    ],
)
def test_expressions(text, value):
    assert rn.parse(f"0 -> X @ 1\na = 3\nb = {text}").params["b"] == pytest.approx(value)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("X -> 0 @ betta", "unknown name 'betta'. Did you mean 'beta'?"),
        ("X -> 0", "has no rate"),
        ("X -> 0 @", "has no rate"),
        ("X <-> Y @ 1", "two rates"),
        ("1.5 X -> 0 @ 1", "must be whole"),
        ("X -> Y -> Z @ 1", "cannot read"),
        ("X = -3", "count of 'X' must be a whole number"),
        ("X = 2.5", "but is 2.5"),
        ("beta = 3", "'beta' is defined twice; see also line 2"),
        ("beta: X -> 0 @ 1", "'beta' is defined twice"),
        ("X -> 0 @ -beta", "not negative, but is -2"),
        ("0 -> X ; X - 5", "propensity of '0 -> X' at the start must be finite and not negative"),
        ("0 -> X ; sqrt(X - 1)", "but is nan"),
        ("k = k + 1", "depends on itself"),
        ("k = X", "not the species 'X'"),
        ("k = 1,5", "write 1.5"),
        ("k = 2 beta", "lacks an operator"),
        ("k = 1 / 0", "not a finite real number"),
        ("k = 9^9^9^9", "not a finite real number"),
        ("k = ((2 * beta)^99)^99", "exponent above"),
        ("k = " + "(1 + " * 99 + "1" + ")" * 99, "nested"),
        ("k = __import__('os')", "unexpected character"),
        ("k = beta.real", "unexpected character"),
        ("k = ln(2)", "unknown function 'ln'"),
        ("k ~ Gama(1, 1)", "Did you mean 'Gamma'?"),
        ("k ~ Normal(1)", "Normal(mean, sd)"),
        ("k ~ Uniform(2, 1)", "width of Uniform(2, 1)"),
        ("observe y ~ Normal(X, 0)", "sd of Normal(X, 0) must be above 0"),
        ("observe y ~ Gamma(X, 1)", "not observations"),
        ("observe in bed ~ Poisson(X)", "quote a name"),
        ("time = soon", "a number, or a date"),
        ("what is this", "cannot read"),
    ],
)
def test_a_mistake_names_its_file_line_and_cause(write, line, message):
    path = write(f"0 -> X @ beta\r\nbeta = 2\r\n\r\n{line}\r\n", "bad.rn")
    with pytest.raises(rn.InputError, match=rf"bad\.rn, line 4: .*{re.escape(message)}"):
        rn.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings(write, encoding):
    assert rn.load(write("0 -> protéine @ 1 # ±".encode(encoding))).species == ["protéine"]
    # One letter is too little to tell the encoding by.
    assert rn.load(write("0 -> é @ 1".encode(encoding)), encoding=encoding).species == ["é"]


def test_missing_and_empty_files(write, tmp_path):
    with pytest.raises(rn.InputError, match="no reactions"):
        rn.load(write("# nothing", "flu.rn"))
    with pytest.raises(rn.InputError, match="no such file. Did you mean 'flu.rn'"):
        rn.load(tmp_path / "flue.rn")


EVERY_LINE = """time = 2020-01-01
species B, A
force := k * (1 + sin(time)) if time < 9 and A > 1 else floor(A / 2)
flip: A <-> B @ k, 2
0 -> A ; force
k = 1
B ~ Binomial(5, 0.5)
at 2, 2020-01-05: A = A + 3, k = k / 2
when A > 30: A = 0
observe "a b" ~ NegativeBinomial(flip_reverse, 3)
observe c, d ~ MultivariateNormal([A, B], [[4, 1], [1, 9]])
"""


def test_every_kind_of_line_round_trips():
    model = rn.parse(EVERY_LINE)
    again = rn.parse(str(model))
    assert again == model
    assert rn.simulate(again, [9], seed=1).data(0).equals(rn.simulate(model, [9], seed=1).data(0))


def test_mutated_text_gives_a_model_that_round_trips_or_an_input_error():
    rng = random.Random(1)
    originals = [str(rn.catalog.model(name)) for name in rn.catalog.models()] + [EVERY_LINE] * 4
    pieces = [
        *"+-*/^()[],;:@~=<>#\"'. \n09eXI",
        " if ",
        " else ",
        "<->",
        "1e999",
        "time",
        "max(",
        "²",
    ]
    accepted = 0
    for _ in range(1200):
        text = rng.choice(originals)
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice([*pieces, ""]) + text[at + rng.randint(0, 2) :]
        model = None
        with contextlib.suppress(rn.InputError):
            model = rn.parse(text)
        if model:
            assert rn.parse(str(model)) == model
            accepted += 1
    assert 50 < accepted < 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("".join(f"X{i} -> 0 @ 1\n" for i in range(10_001)), "10,001 species"),
        ("X -> 0 @ 1\n" * 30_001, "30,001 reactions"),
        ("X -> 0 @ 1\n" * 100_001, "100,000 lines"),
        ("X -> 0 @ 1" + " + 1" * 60_000, "200,000 characters"),
        ("X -> 0 @ 1" + "+X" * 60_000, "100,000 parts"),
        ("21 X -> 0 @ 1", "at most 20 molecules"),
        ("X -> 0 @ 1\n" + "when X > 1: X = 0\n" * 21, "21 'when' events"),
        ("#" * 21 * 2**20, "20 MB"),
        (
            "X -> 0 ; f40\nf0 := X\n" + "".join(f"f{i + 1} := f{i} * f{i}\n" for i in range(40)),
            "when written out",
        ),
    ],
    ids=lambda value: value[:20],
)
def test_limits(write, text, message):
    with pytest.raises(rn.InputError, match=f"large.rn.*{message}"):
        rn.load(write(text, "large.rn"))


def test_imports_cannot_loop_or_multiply(write):
    with pytest.raises(rn.InputError, match="imports itself"):
        rn.load(write('import "a.rn"', "a.rn"))
    for i in range(30):
        path = write(f'import "{i - 1}.rn"\n' * 2 if i else "X -> 0 @ 1", f"{i}.rn")
    with pytest.raises(rn.InputError, match="at most 20 files"):
        rn.load(path)
