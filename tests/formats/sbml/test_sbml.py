import sys

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.formats.sbml.documents import Document, mean_at
from tests.oracles import assert_follows, assert_mean_is, table


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_a_concentration_becomes_molecules(tmp_path, level):
    model = Document(tmp_path, level).load()
    counts = rn.simulate(model, [0, 1], n=4000, seed=1).states.values[..., 0]
    assert (counts[:, 0] == 20).all()
    assert_follows(counts[:, 1], stats.binom.pmf(range(21), 20, np.exp(-0.5)))


def test_a_compartment_with_no_size(tmp_path):
    model = Document(tmp_path, law="k * X", size=None).load()
    assert mean_at(model, 1)["X"] == pytest.approx(20 * np.exp(-0.5), rel=1e-5)


def test_a_local_parameter_hides_a_global_one_and_can_be_set_and_fitted(tmp_path, write):
    document = Document(tmp_path)
    document.add("LocalParameter", document.decay.getKineticLaw(), Id="k", Value=2)
    model = document.load()
    assert mean_at(model, 1)["X"] == pytest.approx(20 * np.exp(-2), rel=1e-5)
    assert mean_at(model.with_params(decay_k=1), 1)["X"] == pytest.approx(20 / np.e, rel=1e-5)
    seen = rn.load(write('import "model.xml"\nobserve y ~ Exactly(X)', "seen.rn"))
    fitted = rn.fit(seen, table([1], y=[10]), "exact", ["decay_k"])
    assert fitted.params["decay_k"] == pytest.approx(np.log(2), rel=1e-3)


def test_functions_initial_assignments_and_rules(tmp_path):
    document = Document(tmp_path, law="cell * times(twice, X)")
    document.add("FunctionDefinition", Id="times", Math="lambda(X, k, X * k)")
    document.add("Parameter", Id="twice", Constant=False)
    document.add("AssignmentRule", Variable="twice", Math="2 * k")
    document.add("InitialAssignment", Symbol="X", Math="60 * k")
    model = document.load()
    assert mean_at(model, 1)["X"] == pytest.approx(60 / np.e, rel=1e-5)
    assert mean_at(model.with_params(k=1), 1)["X"] == pytest.approx(120 / np.e**2, rel=1e-5)


@pytest.mark.parametrize("molecules", [None, 10])
def test_initial_assignments_follow_the_starts_that_they_use(tmp_path, write, molecules):
    document = Document(tmp_path)
    document.parameters(N=100)
    document.species("S", InitialConcentration=1)
    document.add("InitialAssignment", Symbol="S", Math="N - X")
    model, scale = document.load(molecules), molecules or 1
    assert model.initial(1).tolist() == [[20 * scale, 180 * scale]]
    assert model.with_params(X=7).initial(1).tolist() == [[7, 200 * scale - 7]]
    text = f'import "model.xml" with molecules = {scale}\nX ~ Poisson(30)'
    starts = rn.load(write(text, "m.rn")).initial(50, seed=1)
    assert starts[:, 0].std() > 0
    assert set(starts.sum(axis=1)) == {200 * scale}


def test_a_parameter_follows_the_starts_that_it_uses(tmp_path):
    document = Document(tmp_path, law="cell * X / total")
    document.parameters(total=0)
    document.add("InitialAssignment", Symbol="total", Math="X + 1")
    model = document.load()
    assert model.params["total"] == 11
    assert model.with_params(X=6).propensities([[8]]).item() == pytest.approx(2)


@pytest.mark.parametrize("fixed", [{}, {"Constant": True}])
def test_boundary_species_are_not_used_up(tmp_path, fixed):
    document = Document(tmp_path)
    document.species("Source", 8, BoundaryCondition=True, **fixed)
    document.reaction("arrival", ["Source"], ["X"], "Source")
    assert mean_at(document.load(), 60)["X"] == pytest.approx(16, rel=1e-5)


@pytest.mark.parametrize(
    "law", ["3 * A - B", "(3 * A - B) / (k + 0.5)", "cell * (1.5 * A - k * B)"]
)
def test_a_reversible_law_is_split(tmp_path, law):
    document = Document(tmp_path)
    document.species("A", 12)
    document.species("B", 0)
    document.reaction("flip", ["A"], ["B"], law, reversible=True)
    counts = rn.simulate(document.load(), [5], n=4000, seed=1).states.sel(species="B")
    assert_follows(counts.values[:, 0], stats.binom.pmf(range(13), 12, 0.75))


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("-(k * (B - 3 * A)) / 2", 3, 0.5),
        ("k * (3 * A - B) + 2 * (A - B)", 14, 5),
        ("flux", 12, 2),
    ],
)
def test_a_split_is_found_through_signs_sums_and_rules(tmp_path, law, forward, backward):
    document = Document(tmp_path)
    document.species("A", 4)
    document.species("B", 2)
    document.add("Parameter", Id="flux", Constant=False)
    document.add("AssignmentRule", Variable="flux", Math="3 * A - B")
    document.reaction("flip", ["A"], ["B"], law, reversible=True)
    model = document.load()
    assert model.reactions == ["decay", "flip", "flip_reverse"]
    assert model.propensities([[0, 4, 2]])[0, 1:] == pytest.approx([forward, backward])


def test_a_scaled_law_with_two_directions_outweighs_its_mark(tmp_path):
    document = Document(tmp_path)
    document.species("A", 4)
    document.species("B", 0)
    document.reaction("flip", ["A"], ["B"], "3 * A - B")
    document.reaction("crowded", [], ["B"], "9 - B")
    assert document.load().reactions == ["decay", "flip", "crowded"]
    with pytest.warns(rn.FilterWarning, match="irreversible.*adds 'flip_reverse'"):
        assert document.load(10).reactions == ["decay", "flip", "flip_reverse", "crowded"]


def test_a_falling_factorial_is_not_two_directions(tmp_path):
    document = Document(tmp_path)
    document.species("Dimer", 0)
    document.reaction("pair", ["X", "X"], ["Dimer"], "k * X * (X - 1)", reversible=True)
    assert document.load().reactions == ["decay", "pair"]


def test_a_formula_can_use_a_reactions_rate(tmp_path):
    document = Document(tmp_path)
    document.species("Light", 0)
    document.reaction("glow", [], ["Light"], "3 * decay")
    assert document.load(molecules=10).propensities([[40, 0]])[0] == pytest.approx([20, 60])


@pytest.mark.parametrize(
    ("formula", "count", "expected"),
    [
        ("floor(log10(N))", 1000, 3),
        ("floor(log10(N))", 999, 2),
        ("floor(log(2, N))", 2**29, 29),
        ("ceil(log(2, N))", 2**29, 29),
        ("floor(log(3, N))", 243, 5),
        ("floor(log(3, N))", 242, 4),
        ("ceil(log(5, N))", 125, 3),
        ("floor(root(3, N))", 125, 5),
        ("floor(root(3, N))", 10**12 - 1, 9999),
        ("ceil(root(5, N))", 10**5, 10),
        ("piecewise(1, log(3, N) >= 5, 0)", 243, 1),
        ("floor(digits)", 243, 5),
    ],
)
def test_whole_logarithms_and_roots(tmp_path, formula, count, expected):
    document = Document(tmp_path, law="0")
    document.species("N", count)
    document.add("Parameter", Id="digits", Constant=False)
    document.add("AssignmentRule", Variable="digits", Math="log(3, N)")
    document.reaction("counted", [], ["X"], formula)
    document.reaction("folded", [], ["X"], formula.replace("N", str(count)))
    assert document.load().propensities([[0, count]])[0, 1:].tolist() == [expected] * 2


def test_events_set_concentrations_and_parameters(tmp_path):
    document = Document(tmp_path)
    document.event("time >= 1", X="X + 5", k="2")
    expected = (20 * np.exp(-0.5) + 10) * np.exp(-2)
    assert mean_at(document.load(), 2)["X"] == pytest.approx(expected, rel=1e-5)
    assert_mean_is(rn.simulate(document.load(), [2], n=4000, seed=1).states[:, 0, 0], expected)


def test_later_lines_override_an_import(tmp_path, write):
    Document(tmp_path).load()
    text = 'import "model.xml"\nk = 1\nX = 50\nk ~ LogNormal(0, 1)\nobserve y ~ Poisson(X)'
    model = rn.load(write(text, "mine.rn"))
    assert mean_at(model, 1)["X"] == pytest.approx(50 / np.e, rel=1e-5)
    assert "k ~ LogNormal(0, 1)" in str(model)
    assert rn.parse(str(model)) == model
    pytest.importorskip("particles")
    assert list(model.prior.laws) == ["k"]


def test_a_covariate_replaces_an_imported_parameter(tmp_path, write):
    Document(tmp_path).load()
    model = rn.load(write('import "model.xml"\ncovariate k = 0: 0, 2: 1', "mine.rn"))
    assert model.propensities([[20]], time=0.5).tolist() == [[5]]


REFUSED = {
    "rate rule": lambda d: d.add("RateRule", Variable="k", Math="1"),
    "algebraic": lambda d: d.add("AlgebraicRule", Math="k - 1"),
    "delay of the event .dose": lambda d: d.add("Delay", d.event("time > 1", X="1"), Math="2"),
    "late.*delay": lambda d: d.reaction("late", [], ["X"], "delay(X, 1)"),
    "lawless.*kinetic law": lambda d: d.reaction("lawless", [], ["X"], None),
    "decay.*stoichiometry": lambda d: d.decay.getReactant(0).setStoichiometry(1.5),
    "fast reaction .decay": lambda d: d.decay.setFast(True),
    "constraint": lambda d: d.add("Constraint", Math="X > 0"),
    "conversion": lambda d: d.model.setConversionFactor("k"),
    "murky": lambda d: d.reaction("murky", ["X"], [], "sin(X - 3)", reversible=True),
    "'k' depends on itself": lambda d: d.add("AssignmentRule", Variable="k", Math="k + 1"),
    "limit is 20": lambda d: [d.event(f"X > {i}", X="0") for i in range(21)],
    "'k' is defined twice": lambda d: d.parameters(k=3),
    "'X'.*whole": lambda d: d.X.setInitialConcentration(0.3),
}


@pytest.mark.parametrize(("message", "change"), REFUSED.items(), ids=list(REFUSED))
def test_what_cannot_be_honoured_is_refused_by_name(tmp_path, message, change):
    document = Document(tmp_path)
    change(document)
    with pytest.raises(rn.InputError, match=f"(?i)model.xml.*{message}"):
        document.load()


def test_entities_are_refused(write):
    bomb = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(12))
    secret = write("secret", "secret.txt").as_uri()
    for entities in (f'<!ENTITY e0 "x">{bomb}', f'<!ENTITY e12 SYSTEM "{secret}">'):
        with pytest.raises(rn.InputError, match="(?i)entit|doctype"):
            rn.load(write(f'<?xml version="1.0"?><!DOCTYPE s [{entities}]><s>&e12;</s>', "a.xml"))


@pytest.mark.parametrize("text", ["", "<a><b></a>", "<html/>", "<a>" * 50_000 + "</a>" * 50_000])
def test_other_xml_is_refused(write, text):
    with pytest.raises(rn.InputError, match="a.xml"):
        rn.load(write(text, "a.xml"))


def test_functions_that_double_each_other_are_refused(tmp_path):
    document = Document(tmp_path, law="f40(X)")
    document.add("FunctionDefinition", Id="f0", Math="lambda(x, x)")
    for i in range(40):
        document.add("FunctionDefinition", Id=f"f{i + 1}", Math=f"lambda(x, f{i}(x) * f{i}(x + 1))")
    with pytest.raises(rn.InputError, match="limit|more than|too"):
        document.load()


def test_without_libsbml_it_says_how_to_install(tmp_path, monkeypatch):
    document = Document(tmp_path)
    document.load()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    for name in [each for each in sys.modules if ".formats.sbml." in each]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(rn.InputError, match=r"pip install .rn-ssm\[sbml\]"):
        rn.load(document.path)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("tan(k) + cot(k)", np.tan(0.5) + 1 / np.tan(0.5)),
        ("sec(k) + 2 * csc(k)", 1 / np.cos(0.5) + 2 / np.sin(0.5)),
        ("sinh(k) + 2 * cosh(k)", np.sinh(0.5) + 2 * np.cosh(0.5)),
        (
            "sech(k) + 2 * csch(k) + 3 * coth(k)",
            1 / np.cosh(0.5) + 2 / np.sinh(0.5) + 3 / np.tanh(0.5),
        ),
        ("root(3, 16 * k) + sqrt(18 * k)", 5),
        ("10 + quotient(-14 * k, 2)", 7),
        ("10 + rem(-14 * k, 2)", 9),
        ("implies(k > 1, k > 2) + 2 * implies(k < 1, k > 2) + 4 * !(k > 1)", 5),
    ],
)
def test_functions_that_are_written_out(tmp_path, formula, expected):
    document = Document(tmp_path, (3, 2), law=formula + " + 0 * X")
    assert document.load().propensities([[1]]).item() == pytest.approx(expected)
