import sys

import libsbml
import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.oracles import assert_follows, assert_mean_is, table


class Document:
    """X decays in a compartment of size 2, from a concentration of 10."""

    def __init__(self, folder, level=(3, 1), law="cell * k * X", size=2):
        self.document, self.path = libsbml.SBMLDocument(*level), folder / "model.xml"
        self.model = self.document.createModel()
        self.add("Compartment", Id="cell", Constant=True, **({"Size": size} if size else {}))
        self.X = self.species("X", InitialConcentration=10) if size else self.species("X", 20)
        self.add("Parameter", Id="k", Value=0.5, Constant=False)
        self.decay = self.reaction("decay", ["X"], [], law)

    def add(self, kind, within=None, **fields):
        item = getattr(within or self.model, f"create{kind}")()
        for name, value in fields.items():
            getattr(item, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
        return item

    def species(self, name, amount=None, **fields):
        fields |= {} if amount is None else {"InitialAmount": amount, "HasOnlySubstanceUnits": True}
        plain = {"BoundaryCondition": False, "Constant": False, "HasOnlySubstanceUnits": False}
        return self.add("Species", Id=name, Compartment="cell", **plain | fields)

    def reaction(self, name, reactants, products, law, reversible=False):
        reaction = self.add("Reaction", Id=name, Reversible=reversible, Fast=False)
        for kind, side in (("Reactant", reactants), ("Product", products)):
            for each in side:
                self.add(kind, reaction, Species=each, Stoichiometry=1, Constant=True)
        if law:
            self.add("KineticLaw", reaction, Math=law)
        return reaction

    def event(self, trigger, **changes):
        event = self.add("Event", Id="dose", UseValuesFromTriggerTime=True)
        self.add("Trigger", event, Math=trigger, InitialValue=False, Persistent=True)
        for name, value in changes.items():
            self.add("EventAssignment", event, Variable=name, Math=value)
        return event

    def load(self):
        libsbml.writeSBMLToFile(self.document, str(self.path))
        model = rn.load(self.path)
        assert rn.parse(str(model)) == model
        return model


def mean_at(model, time):
    unseen = model.with_observations(np.eye(1, len(model.species)), 1)
    return rn.filter(unseen, table([time], y=[np.nan]), "lna").mean[0].to_series().to_dict()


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
    document.species("A", 12), document.species("B", 0)
    document.reaction("flip", ["A"], ["B"], law, reversible=True)
    counts = rn.simulate(document.load(), [5], n=4000, seed=1).states.sel(species="B")
    assert_follows(counts.values[:, 0], stats.binom.pmf(range(13), 12, 0.75))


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
    assert list(model.prior.laws) == ["k"]
    assert rn.parse(str(model)) == model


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
    "'X'.*whole": lambda d: d.X.setInitialConcentration(0.3),
}


@pytest.mark.parametrize(("message", "change"), REFUSED.items(), ids=list(REFUSED))
def test_what_cannot_be_honoured_is_refused_by_name(tmp_path, message, change):
    change(document := Document(tmp_path))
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
    (document := Document(tmp_path)).load()
    monkeypatch.setitem(sys.modules, "libsbml", None)
    for name in [each for each in sys.modules if ".formats.sbml." in each]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(rn.InputError, match=r"pip install .rn-ssm\[sbml\]"):
        rn.load(document.path)
