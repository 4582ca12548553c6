"""Faults that change nothing are let through, and those that do are not."""

import re

import numpy as np
import pytest

import rn_ssm as rn
from tests.formats.sbml.documents import SAMPLES, Document, path_of
from tests.oracles import table

PACKAGES = "http://www.sbml.org/sbml/level3/version1"


def without(attribute, text):
    assert f" {attribute}=" in text
    return re.sub(rf' {attribute}="[^"]*"', "", text)


def with_package(text, package, required, content):
    attributes = f'xmlns:{package}="{PACKAGES}/{package}/version1"'
    if required is not None:
        attributes += f' {package}:required="{required}"'
    text = text.replace("<sbml ", f"<sbml {attributes} ")
    return text.replace("</model>", f"{content}</model>")


@pytest.fixture
def document(tmp_path):
    document = Document(tmp_path, size=1)
    document.event("time >= 1", initial=True, X="3")
    return document


def test_defaults_left_out():
    model = rn.load(SAMPLES / "defaults-left-out.xml")
    assert model.initial(1).tolist() == [[40]]
    assert model.propensities([[40]]).tolist() == [[20]]


@pytest.mark.parametrize(
    "attribute",
    [
        "constant",
        "fast",
        "reversible",
        "boundaryCondition",
        "hasOnlySubstanceUnits",
        "stoichiometry",
        "compartment",
        "initialValue",
        "persistent",
        "useValuesFromTriggerTime",
    ],
)
def test_a_missing_attribute_takes_its_default(document, attribute):
    assert rn.parse(without(attribute, document.text())) == document.load()


def test_a_missing_attribute_that_matters(tmp_path):
    document = Document(tmp_path, size=2)
    document.event("time >= 0", X="3")
    for attribute in ("hasOnlySubstanceUnits", "initialValue"):
        with pytest.raises(rn.InputError, match=f"lacks {attribute}"):
            rn.parse(without(attribute, document.text()))
    document.add("Compartment", Id="nucleus", Size=3, Constant=True)
    with pytest.raises(rn.InputError, match="'X'.*'compartment'"):
        rn.parse(without("compartment", document.text()))


def test_a_missing_mark_of_reversibility(document):
    document.species("Y", 0)
    document.reaction("flip", ["X"], ["Y"], "3 * X - Y")
    assert rn.parse(without("reversible", document.text())).reactions[-1] == "flip_reverse"
    document.reaction("crowded", [], ["Y"], "9 - Y")
    with pytest.raises(rn.InputError, match="'crowded'.*lacks.*'reversible'"):
        rn.parse(without("reversible", document.text()))


def test_a_misspelt_attribute_is_refused(document):
    with pytest.raises(rn.InputError, match="line 8.*'boundary'"):
        rn.parse(document.text().replace("boundaryCondition", "boundary"))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("<listOfReactions>", "<listOfRules/><listOfReactions>"),
        ("<listOfCompartments>", "<notes>Plain words</notes><listOfCompartments>"),
        ("<listOfCompartments>", "<annotation><a/><a/></annotation><listOfCompartments>"),
        ("<species ", '<species metaid="1 2" sboTerm="247" '),
    ],
)
def test_faults_in_labels_and_empty_lists(document, old, new):
    assert rn.parse(document.text().replace(old, new)) == document.load()


@pytest.mark.parametrize(
    ("package", "required", "content"),
    [
        ("layout", "false", "<layout:listOfLayouts><layout:layout/></layout:listOfLayouts>"),
        ("layout", None, "<layout:listOfLayouts><layout:bogus/></layout:listOfLayouts>"),
        ("layout", "true", "<layout:listOfLayouts/>"),
        ("groups", "false", "<groups:listOfGroups><groups:group/></groups:listOfGroups>"),
        ("unheard", "false", "<unheard:listOfThings/>"),
        ("comp", "true", ""),
    ],
)
def test_packages_that_change_nothing(document, package, required, content):
    assert rn.parse(with_package(document.text(), package, required, content)) == document.load()


@pytest.mark.parametrize(
    ("package", "required"), [("comp", "true"), ("comp", None), ("unheard", "true")]
)
def test_packages_that_change_the_model(document, package, required):
    text = with_package(document.text(), package, required, f"<{package}:listOfSubmodels/>")
    with pytest.raises(rn.InputError, match=f"package.*{package}"):
        rn.parse(text)


@pytest.mark.parametrize("start", [0, 3])
@pytest.mark.parametrize("law", ["0.3 - 0.1 * X", "0.9 - 0.3 * X"])
def test_a_propensity_that_is_zero_but_for_rounding(tmp_path, law, start):
    document = Document(tmp_path, law="0", size=1)
    document.X.setInitialConcentration(start)
    document.reaction("arrival", [], ["X"], law)
    model = document.load().with_observations([[1]], 1)
    assert path_of(model, [500]) == [3]
    assert rn.filter(model, table([500], y=[np.nan]), "exact").mean.item() == pytest.approx(3)


def test_a_propensity_that_is_truly_negative(tmp_path):
    document = Document(tmp_path, law="0", size=1)
    document.X.setInitialConcentration(0)
    document.reaction("arrival", [], ["X"], "0.299999999 - 0.1 * X")
    with pytest.raises(rn.InputError, match="'arrival'.*-1e-09"):
        path_of(document.load(), [500])


def test_a_reactant_that_the_law_does_not_mention(tmp_path):
    document = Document(tmp_path)
    document.species("Source", 0)
    document.reaction("arrival", ["Source"], ["X"], "k")
    with pytest.warns(rn.FilterWarning, match="held back.*'arrival' by 'Source'"):
        document.load()


def test_reactants_that_hold_nothing_back(tmp_path):
    document = Document(tmp_path, law="twice")
    document.add("Parameter", Id="twice", Constant=False)
    document.add("AssignmentRule", Variable="twice", Math="2 * X")
    document.species("Source", 0, BoundaryCondition=True)
    document.species("Gene", 0)
    document.reaction("arrival", ["Source", "Gene"], ["Gene", "X"], "k")
    model = document.load()  # warnings are errors here
    assert model.propensities(model.initial(1)).tolist() == [[20, 0.5]]
