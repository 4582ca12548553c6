"""`molecules=`, and the messages that lead to it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import rn_ssm as rn
from tests.formats.sbml.documents import SAMPLES, Document, mean_at, path_of
from tests.oracles import assert_follows, table

IN_MOLES = SAMPLES / "in-moles.xml"


def test_declared_units_are_converted():
    model = rn.load(IN_MOLES, molecules="units")
    assert rn.parse(str(model)) == model
    counts = rn.simulate(model, [0, 5], n=4000, seed=1).states.values[..., 0]
    assert (counts[:, 0] == 60).all()
    assert_follows(counts[:, 1], stats.binom.pmf(range(61), 60, np.exp(-0.5)))


def test_declared_units_need_no_argument():
    assert rn.load(IN_MOLES) == rn.load(IN_MOLES, molecules="units")


@pytest.mark.parametrize("level", [(2, 4), (3, 2)])
@pytest.mark.parametrize("start", ["concentration", "assignment", "tiny amount"])
def test_a_start_in_no_unit_asks_for_molecules(tmp_path, level, start):
    document = Document(tmp_path, level, unit=None)
    if start == "assignment":
        document.X.unsetInitialConcentration()
        document.add("InitialAssignment", Symbol="X", Math="10")
    if start == "tiny amount":
        document.X.setInitialAmount(2e-22)
    with pytest.raises(rn.InputError, match="model.xml, line .*X.*molecules=600"):
        document.load()
    assert document.load(1e23 if start == "tiny amount" else 1).initial(1).tolist() == [[20]]


def test_amounts_in_no_unit_are_counts(tmp_path):
    assert Document(tmp_path, size=None, unit=None).load().initial(1).tolist() == [[20]]


@pytest.mark.parametrize(
    ("level", "seconds", "unit"),
    [((3, 2), 1, "seconds"), ((3, 1), 3600, "hours"), ((2, 4), 60, "minutes")],
)
def test_the_unit_of_time_is_the_models(tmp_path, level, seconds, unit):
    document = Document(tmp_path, level)
    document.unit("time", "second", multiplier=seconds)
    document.model.setTimeUnits("time" if seconds > 1 else "second")
    model = document.load().with_observations([[1]], 1)
    assert f"time in {unit}" in str(model)
    data = pd.DataFrame({"Time [min]": [2 * seconds / 60], "y": [np.nan]})
    assert rn.filter(model, data, "lna").mean.item() == pytest.approx(20 / np.e, rel=1e-5)


def test_a_unit_of_time_that_has_no_name(tmp_path):
    document = Document(tmp_path)
    document.unit("tick", "second", multiplier=7)
    document.model.setTimeUnits("tick")
    with pytest.warns(rn.FilterWarning, match="unit of time, 7 s"):
        assert "time in" not in str(document.load())


@pytest.mark.parametrize(("molecules", "start"), [("units", 60), ("3e23", 30)])
def test_an_import_takes_molecules(write, molecules, start):
    write(IN_MOLES.read_text(), "m.xml")
    model = rn.load(write(f'import "m.xml" with molecules = {molecules}', "m.rn"))
    assert model.initial(1).tolist() == [[start]]


def test_starts_laws_rules_and_events_are_all_scaled(tmp_path):
    document = Document(tmp_path, law="cell * k * X^2 / (1 + total)")
    document.species("Y", InitialConcentration=0.3)
    document.species("Supply", InitialConcentration=0.123456789012, BoundaryCondition=True)
    document.species("total", BoundaryCondition=True)
    document.add("AssignmentRule", Variable="total", Math="X + Y")
    document.add("InitialAssignment", Symbol="X", Math="Y + 0.4")
    document.reaction("arrival", ["Supply"], ["X"], "cell * Supply")
    document.reaction("flip", ["X"], ["Y"], "cell * (X - 2 * Y)", reversible=True)
    document.event("time >= 1", X="X + 0.25", Y="0.05")

    def slopes(time, concentrations):
        x, y = concentrations
        return [0.123456789012 - 0.5 * x**2 / (1 + x + y) - (x - 2 * y), x - 2 * y]

    x, _ = solve_ivp(slopes, (0, 1), [0.7, 0.3], rtol=1e-10, atol=1e-12).y[:, -1]
    expected = solve_ivp(slopes, (1, 2), [x + 0.25, 0.05], rtol=1e-10, atol=1e-12).y[:, -1]
    mean = mean_at(document.load(molecules=1e7), 2)
    assert [mean["X"], mean["Y"]] == pytest.approx(2e7 * expected, rel=1e-5)
    assert path_of(document.load(molecules=50), [0], "total") == [100]


def test_a_trigger_is_scaled(tmp_path):
    document = Document(tmp_path, law="0")
    document.species("Seen", 0)
    document.reaction("arrival", [], ["X"], "piecewise(1, Seen == 0, 0)")
    document.event("X > 10.5", Seen="0.72")
    assert path_of(document.load(molecules=10), [100], ["X", "Seen"]) == [[211, 7]]


def test_a_steep_law_does_not_underflow(tmp_path):
    document = Document(tmp_path, law="1e-21 * X^20 / (1e-7^20 + X^20)", size=1e-15)
    document.X.setInitialConcentration(1e-7)
    assert document.load(molecules=6e23).propensities([[60]])[0] == pytest.approx([300])


def test_a_start_follows_its_parameters(tmp_path):
    document = Document(tmp_path)
    document.add("InitialAssignment", Symbol="X", Math="k")
    model = document.load(molecules=10).with_params(k=0.33)
    assert model.initial(1).tolist() == [[7]]


def test_a_parameter_of_a_start_can_be_fitted(tmp_path):
    document = Document(tmp_path)
    document.parameters(start=1)
    document.add("InitialAssignment", Symbol="X", Math="start")
    model = document.load(molecules=10).with_observations([[1]], 4)
    times = np.arange(1.0, 6.0)
    data = table(times, y=60 * np.exp(-0.3 * times))
    fitted = rn.fit(model, data, "lna", ["start", "k"])
    plain = rn.parse("X -> 0 @ k\nX = 20 * start\nstart = 1\nk = 0.5").with_observations([[1]], 4)
    expected = rn.fit(plain, data, "lna", ["start", "k"])
    assert fitted.params == pytest.approx(expected.params, rel=1e-3)


@pytest.mark.parametrize(
    ("level", "unit", "kind", "scale", "amount", "count"),
    [
        ((2, 4), None, None, 0, 1e-21, 602),
        ((2, 4), "substance", "mole", -9, 1e-12, 602),
        ((2, 1), "substance", "item", 0, 30, 30),
        ((3, 2), "zmol", "mole", -21, 1, 602),
        ((3, 2), "thousand", "item", 3, 0.5, 500),
    ],
)
def test_units_of_substance(tmp_path, level, unit, kind, scale, amount, count):
    document = Document(tmp_path, level, law="k * X", size=None, unit=None)
    document.X.setInitialAmount(amount)
    if unit:
        document.unit(unit, kind, scale)
        document.X.setSubstanceUnits(unit)
    model = document.load(molecules="units")
    assert model.initial(1).tolist() == [[count]]
    assert model.propensities([[10]])[0] == pytest.approx([5])


@pytest.mark.parametrize(("unit", "message"), [("", "no unit"), ("gram", "'gram'")])
def test_units_that_cannot_be_converted(tmp_path, unit, message):
    document = Document(tmp_path, unit=None)
    document.X.setSubstanceUnits(unit)
    with pytest.raises(rn.InputError, match=f"species 'X'.*{message}.*molecules=600"):
        document.load(molecules="units")


def test_a_reaction_between_different_units(tmp_path):
    document = Document(tmp_path)
    document.X.setSubstanceUnits("item")
    document.species("Y", 0, SubstanceUnits="mole")
    document.reaction("turn", ["X"], ["Y"], "X")
    with pytest.raises(rn.InputError, match="'turn'.*different units"):
        document.load(molecules="units")


def test_a_fractional_count_names_the_argument(tmp_path, write):
    document = Document(tmp_path)
    document.X.setInitialConcentration(0.3)
    with pytest.raises(rn.InputError, match="'X'.*0.6.*molecules="):
        document.load()
    assert rn.load(write('import "model.xml"\nX = 6', "m.rn")).initial(1).tolist() == [[6]]
    document.X.setInitialConcentration(1)
    document.event("time > 1", X="0.3")
    with pytest.raises(rn.InputError, match="'dose'.*0.6.*molecules="):
        document.load()


def test_a_start_that_is_rounded_past_its_laws_limit(tmp_path):
    document = Document(tmp_path)
    document.reaction("arrival", [], ["X"], "10 - X")
    assert document.load(molecules=3).propensities([[60]])[0, 1] == 0
    with pytest.raises(rn.InputError, match="'arrival'.*Rounding the start of X.*molecules="):
        document.load(molecules=3.04)


def test_too_many_molecules(tmp_path):
    with pytest.raises(rn.InputError, match="'X'.*1e15.*smaller.*molecules="):
        Document(tmp_path, (2, 4), unit="mole").load()


def test_a_count_that_is_rounded_to_nothing(tmp_path, write):
    document = Document(tmp_path)
    document.event("time > 1", X="1")
    with pytest.warns(rn.FilterWarning, match=r"X \(0.04 in an event\), X \(0.4 at the start\)"):
        document.load(molecules=0.02)
    # A start that the importing file replaces is not lost, and warnings are errors here.
    write(IN_MOLES.read_text(), "m.xml")
    rn.load(write('import "m.xml" with molecules = 1\nX = 5', "m.rn"))


def test_a_small_boundary_species_keeps_its_amount(tmp_path):
    document = Document(tmp_path)
    document.species("Trace", 1e-12, BoundaryCondition=True)
    document.reaction("arrival", ["Trace"], ["X"], "3e12 * Trace")
    model = document.load()
    assert model.propensities(model.initial(1))[0, 1] == pytest.approx(3)


@pytest.mark.parametrize("molecules", [0, -1, np.nan, np.inf, 10**400, True, "moles", [600]])
def test_bad_values_of_molecules(molecules):
    with pytest.raises(rn.InputError, match="molecules must be"):
        rn.load(IN_MOLES, molecules=molecules)


def test_molecules_is_for_sbml_alone(write):
    with pytest.raises(rn.InputError, match="m.rn.*is for SBML"):
        rn.load(write("X -> 0 @ 1", "m.rn"), molecules=600)
