import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import rn_ssm as rn

AGES = ["child", "adult", "old"]
CONTACTS = np.array([[3, 1, 0], [1, 2, 1], [0.5, 1, 2]])
MATRIX = "age,child,adult,old\nchild,3,1,0\nadult,1,2,1\nold,0.5,1,2\n"
SHARED = "beta = 0.2\ngamma = 0.2\nrho = 0.5\n"
INDEXED = f"""
index age = child, adult, old
C[age, age] from "contacts.csv"
N[age] = 2000, 6000, 2000
force[age] := beta * sum(C[age, b] * I[b] / N[b] for b in age)
infection[age]: S[age] -> I[age] ; force[age] * S[age]
I[age] -> 0 @ gamma
S[age] -> S[age + 1] @ 0.001
S[age] = N[age] - I[age]
I[age] = 5
I[adult] = 30
observe cases[age] ~ Poisson(rho * infection[age])
{SHARED}"""
WRITTEN_OUT = f"""
ic: Sc -> Ic ; beta * (3 * Ic / 2000 + Ia / 6000) * Sc
ia: Sa -> Ia ; beta * (Ic / 2000 + 2 * Ia / 6000 + Io / 2000) * Sa
io: So -> Io ; beta * (0.5 * Ic / 2000 + Ia / 6000 + 2 * Io / 2000) * So
Ic -> 0 @ gamma\nIa -> 0 @ gamma\nIo -> 0 @ gamma
Sc -> Sa @ 0.001\nSa -> So @ 0.001
Sc = 1995\nSa = 5970\nSo = 1995\nIc = 5\nIa = 30\nIo = 5
observe child ~ Poisson(rho * ic)
observe adult ~ Poisson(rho * ia)
observe old ~ Poisson(rho * io)
{SHARED}"""


@pytest.fixture
def load(write):
    def with_table(text=INDEXED, table=MATRIX):
        write(table, "contacts.csv")
        return rn.load(write(text, "ages.rn"))

    return with_table


def contacts_of(model):
    return [[model.params.get(f"C[{a}, {b}]", 0) for b in AGES] for a in AGES]


def rates(text):
    model = rn.parse(text)
    return model.propensities(model.initial(1)[0, : len(model.species)], 0).tolist()


@pytest.mark.parametrize("method", ["lna", "gpf", "bootstrap:300", "bridge:50"])
@pytest.mark.parametrize("job", [rn.filter, rn.smooth])
def test_it_gives_the_numbers_of_the_model_written_out(load, job, method):
    plain = rn.parse(WRITTEN_OUT)
    data = rn.simulate(plain, range(1, 7), seed=1).data()
    expected, found = (job(model, data, method, seed=1) for model in (plain, load()))
    assert found.loglik == pytest.approx(expected.loglik, rel=1e-7)
    np.testing.assert_allclose(found.mean, expected.mean, rtol=1e-6)
    assert found.mean["species"].values.tolist()[:3] == ["S[child]", "I[child]", "S[adult]"]


def test_text_and_pickles_keep_the_indexed_form(load):
    model = load().with_params(I={"old": 7}, **{"C[child,old]": 0.25}).with_step(0.5)
    for copy in (rn.parse(str(model)), pickle.loads(pickle.dumps(model))):
        assert "infection[age]: S[age] -> I[age] ; force[age] * S[age]" in str(copy)
        assert len(str(copy).splitlines()) < 26
        assert copy.params == model.params
        assert copy.indexes == {"age": AGES}
        np.testing.assert_array_equal(copy.initial(1), model.initial(1))
    assert model.params["C[child, old]"] == 0.25
    assert model.initial(1)[0, model.species.index("S[old]")] == 1993


@pytest.mark.parametrize(
    "given",
    [
        2 * CONTACTS + 1,
        pd.DataFrame(2 * CONTACTS + 1, AGES, AGES).iloc[::-1, [1, 0, 2]],
        pd.DataFrame(2 * CONTACTS + 1, AGES, AGES).stack(),
    ],
)
def test_a_family_takes_an_array_or_values_by_label(load, given):
    np.testing.assert_array_equal(contacts_of(load().with_params(C=given)), 2 * CONTACTS + 1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"N": [1, 2]}, r"shape \(3,\)"),
        ({"N": {"olde": 1}}, "'olde' is no label of 'age'. Did you mean 'old'"),
        ({"N[olde]": 1}, r"Did you mean 'N\[old\]'"),
    ],
)
def test_wrong_values_for_a_family(load, values, message):
    with pytest.raises(rn.InputError, match=message):
        load().with_params(**values)


PAIRS = [
    f"{a},{b},{CONTACTS[i, j]}\n" for (i, a), (j, b) in itertools.product(*[[*enumerate(AGES)]] * 2)
]


@pytest.mark.parametrize(
    "table",
    [
        ",old,child,adult\nadult,1,1,2\nold,2,0.5,1\nchild,0,3,1\n",
        "Contacts a day\n\nAge;Child;Adult;OLD\nChild;3;1;0\n\nAdult;1;2;1\nOld;0,5;1;2\n",
        '"child" "adult" "old"\n"child" 3 1 0\n"adult" 1 2 1\n"old" 0.5 1 2\n',
        "\ufeff" + MATRIX.replace(",", "\t").replace("\n", "\r\n"),
        "age,contact,C\n" + "".join(PAIRS),
        "from,to,rate\n" + "".join(PAIRS[::-1]),
    ],
)
def test_matrices_as_people_save_them(load, table):
    np.testing.assert_array_equal(contacts_of(load(table=table)), CONTACTS)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            MATRIX.replace("\nadult", "\nadlut"),
            "line 3: 'adlut' is no label of 'age'. Did you mean 'adult'",
        ),
        (MATRIX.replace(",adult", ",adlut"), "header: 'adlut' is no label"),
        (MATRIX + "old,1,1,1\n", "line 5: 'old' is there twice; see also line 4"),
        (MATRIX.replace("old,0.5,1,2\n", ""), "nothing for the age 'old'"),
        (MATRIX.replace("0.5", ""), "line 4: 'old' has no number in column 'child'"),
        (MATRIX.replace("0.5", "x"), "line 4: 'x' in column 'child' is not a number"),
        ("3,1,0\n1,2,1\n0.5,1,2\n", "no column has the labels of 'age'"),
        ("a,b,C\n" + "".join(PAIRS[:3] + PAIRS[4:]), "most pairs, but not 'adult', 'child'"),
        ("a,b,C\nchild,adult,1\nadult,olde,1\nold,child,1\n", "line 3: 'olde' is no label"),
    ],
)
def test_a_bad_label_in_a_file_is_named(load, table, message):
    with pytest.raises(rn.InputError, match=f"ages.rn, line 3: .*contacts.csv.*{message}"):
        load(table=table)


def test_labels_values_and_two_indexes_from_files(write):
    write('Town,size,k\nNew York,10,1\n"Washington, D.C.",20,2\nKing\'s Lynn,30,3\n', "towns.csv")
    write('dose,King\'s Lynn,New York,"Washington, D.C."\n1,6,2,4\n0,5,1,3\n', "wide.csv")
    text = """
    index town from "towns.csv"
    index dose = 0:1
    k[town], size[town] from "towns.csv"
    v[town, dose] from "wide.csv"
    X[town, dose] -> 0 @ k[town] * v[town, dose]
    X[town, dose] = size[town] + dose
    X[King's Lynn, 1] = 100  # it's special
    """
    model = rn.load(write(text, "towns.rn"))
    assert model.species[2] == 'X["Washington, D.C.", 0]'
    assert rates(str(model)) == [10, 22, 120, 168, 450, 1800]


def test_a_table_may_have_further_labels(load):
    with pytest.warns(rn.FilterWarning, match="leaves out old"):
        model = load(INDEXED.replace(", old", "").replace("6000, 2000", "6000"))
    assert model.params["C[adult, adult]"] == 2


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 -> X[i] ; sum(x[b] for b in i if b != i)", [110, 101, 11]),
        ("0 -> X[i] ; sum(x[b] for b in i if abs(b - i) == 1)", [10, 101, 10]),
        ("0 -> X[i] ; sum(x[b] for b in i if x[b] > x[i])", [110, 100, 0]),
        ("0 -> X[i] ; sum(x[b + 1] for b in i if b >= i)", [110, 100, 0]),
        ("0 -> X[i] ; sum(x[a] * b for a in i for b in i if a < b) * i", [35, 70, 105]),
        ("0 -> X[i] ; x[i - 1]", [1, 10]),
        ("index g = m, f\n0 -> X[g] ; 2 if g == f else x[3]", [100, 2]),
        ('index g = "0-4", 5+\n0 -> X[g] ; 1 + (g > "0-4") + y[5+]\ny[g] = 3, 4', [5, 6]),
        ("X[i] -> X[b] @ x[b] for b in i if b > i\nX[i] = 2", [20, 200, 200]),
        ("X[i] + X[b] -> 0 @ 1 for b in i if b <= i and i < 3\nX[i] = 4", [6, 16, 6]),
        ("M[i, i] = 0\nM[1, 3] = 7\nX[i] -> X[b] @ M[i, b] for b in i\nX[i] = 1", [7]),
        (
            "M[i, i] = [0, 1, 2], [3, 4, 5], [6, 7, 8]\nK[i, i] = 2 * M[i, i]\n0 -> X[i] ; K[i, 1]",
            [0, 6, 12],
        ),
        ("r[i]: 0 -> X[i] ; x[i]\nr[2]: 0 -> X[2] ; 5", [1, 5, 100]),
        ("r[i]: X[i] <-> 0 @ 1, x[i]", [0, 1, 0, 10, 0, 100]),
        ("y[i] := x[i]\ny[1] = 3\n0 -> X[i] ; y[i]", [3, 10, 100]),
        ("y[i] := 2 * x[i]\nX[i] = y[i]\nX[i] -> 0 @ 1", [2, 20, 200]),
        ("index = 2\nsum = 3\nafter -> X[i] ; index * sum\nafter = 1", [6, 6, 6]),
    ],
)
def test_sums_neighbours_and_overrides(text, expected):
    text = f"index i = 1:3\nx[i] = 1, 10, 100\nunused x\n{text}"
    assert rates(text) == expected
    assert rates(str(rn.parse(text))) == expected


def test_an_event_sets_all_the_members_at_once():
    model = rn.parse("""
    index age = 1:3
    X[age] -> 0 @ 0
    X[age] = 1, 10, 100
    at 1, 2: X[age] = X[age - 1], X[1] = 5
    at t[age]: X[age] = X[age] + 1000
    t[age] = 2.5, 3.5, 9
    """)
    expected = [[5, 1, 10], [5, 5, 1], [1005, 5, 1], [1005, 1005, 1]]
    for each in (model, rn.parse(str(model))):
        assert rn.simulate(each, [1, 2, 3, 4]).indexed("X")[0].values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X[agee] -> 0 @ 1", "'agee' is no index or label. Did you mean 'age'"),
        ("X[age] -> 0 @ 1\nX[olde] = 3", "'olde' is no label of 'age'"),
        ("X[age] -> 0 @ k[age]\nk[age] = 1, 2, 3", "each of its 2 members, but has 3"),
        ("X[age] -> 0 @ k[age]\nk[young] = 1", r"unknown name 'k\[old\]'"),
        ("X[age] -> 0 @ k\nk[age] = 1", "'k' needs a subscript"),
        ("X[age] -> 0 @ 1\nX = 3", r"write X\[age\]"),
        ("death: X[age] -> 0 @ 1", r"Write death\[age\]"),
        ("X[age] -> 0 @ 1\nobserve y ~ Poisson(X[age])", r"Write y\[age\], or a sum"),
        ("X[age] -> 0 @ age", "labels of 'age' are not numbers"),
        ("X[age] -> 0 @ 1 + (age > 40)", "40 is no label of 'age'"),
        ("X[age] -> X[age, age] @ 1", r"does not match X\[age\]"),
        ("X[age] -> 0 @ sum(1 for b in ages)", "'ages' is no index"),
        ("X[age] -> 0 @ 1\nK[age, age] = X[age]", "either 'age' of the pair"),
        ("X[age] -> 0 @ 1\nindex age = a, b", "defined twice"),
        ("X[n] -> 0 @ 1\nindex n = a, b, a", "'a' is there twice"),
        ("X[n] -> 0 @ 1\nindex n = 1:999999999", "at most 5,000 labels"),
        ("X[n, m] -> 0 @ 1\nindex n = 1:5000\nindex m = 1:5000", "more than 250,000"),
        ("X[n] -> 0 @ sum(X[b] for b in n)\nindex n = 1:5000", "more than 250,000"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(rn.InputError, match=f"line \\d: .*{message}"):
        rn.parse(f"index age = young, old\n{text}")


def test_brackets_need_an_index_except_in_a_column():
    assert rn.parse("X -> 0 @ 1\nobserve OD[600] ~ Normal(X, 1)").observed == ["OD[600]"]
    with pytest.raises(rn.InputError, match=r"line 1: X\[age\] needs an index"):
        rn.parse("X[age] -> 0 @ 1")


def test_the_twenty_towns_load(shared_data):
    model = rn.load(shared_data / "towns" / "towns.rn")
    assert (len(model.species), model.params["R0[London]"]) == (60, 56.8)
    assert model.params["gravity[Birmingham, Liverpool]"] == 6.7362
    assert model.initial(1)[0, 0] == pytest.approx(0.0297 * 3_389_640, rel=1e-3)
    assert pickle.loads(pickle.dumps(model)) == model
