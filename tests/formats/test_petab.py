"""Whole PEtab problems, against the closed forms of X' = −k X in the limit of many molecules."""

import sys

import numpy as np
import pytest
from scipy import stats

import rn_ssm as rn
from tests.formats.sbml.documents import Document

MANY = 1e11
YAML = {
    1: """format_version: 1
parameter_file: parameters.tsv
problems:
- {sbml_files: [model.xml], condition_files: [conditions.tsv],
   observable_files: [observables.tsv], measurement_files: [measurements.tsv]}
""",
    2: """format_version: 2.0.0
parameter_files: [parameters.tsv]
model_files: {decay: {location: model.xml, language: sbml}}
condition_files: [conditions.tsv]
experiment_files: [experiments.tsv]
observable_files: [observables.tsv]
measurement_files: [measurements.tsv]
""",
}
PARAMETERS = "parameterId,parameterScale,lowerBound,upperBound,nominalValue,estimate"
READINGS = "observableId,simulationConditionId,time,measurement"
TABLES = {
    1: {
        "parameters": f"{PARAMETERS} k,log10,0.01,10,0.3,1",
        "conditions": "conditionId c",
        "observables": "observableId,observableFormula,noiseFormula y,X,0.5",
        "measurements": f"{READINGS} y,c,1,7.234 y,c,2,5",
    },
    2: {
        "parameters": "parameterId,lowerBound,upperBound,nominalValue,estimate k,0.01,10,0.3,true",
        "conditions": "conditionId,targetId,targetValue",
        "experiments": "experimentId,time,conditionId",
        "observables": "observableId,observableFormula,noiseFormula y,X,0.5",
        "measurements": "observableId,experimentId,time,measurement y,,1,7.234 y,,2,5",
    },
}


@pytest.fixture
def document(tmp_path):
    """X starts at a concentration of 10, in no declared unit."""
    return Document(tmp_path, unit=None)


@pytest.fixture
def problem(document, write):
    """Writes a problem. In its tables, spaces part the rows, commas the cells, and | is a comma."""

    def written(version, yaml=None, **tables):
        write(document.text(), "model.xml")
        for name, text in (TABLES[version] | tables).items():
            write(text.translate(str.maketrans(" ,|", "\n\t,")), f"{name}.tsv")
        return write(yaml or YAML[version], "problem.yaml")

    return written


def loglik(path, **values):
    model = rn.load(path, molecules=MANY)
    assert rn.parse(str(model)) == model
    return rn.filter(model.with_params(**values), rn.read_data(path), "lna").loglik


def normal(readings, means, sds):
    return pytest.approx(stats.norm.logpdf(readings, means, sds).sum(), abs=1e-3)


def decayed(times, k=0.3, start=10):
    return start * np.exp(-k * np.array(times, dtype=float))


@pytest.mark.parametrize(("version", "prior"), [(1, "LogUniform"), (2, "Uniform")])
def test_values_priors_and_data(problem, version, prior):
    path = problem(version)
    assert rn.read_data(path)["y"].to_dict() == {1: 7.234, 2: 5}
    assert loglik(path) == normal([7.234, 5], decayed([1, 2]), 0.5)
    assert f"k ~ {prior}(0.01, 10)" in str(rn.load(path, molecules=10))
    with pytest.raises(rn.InputError, match="molecules=600"):
        rn.load(path)


def test_conditions_set_parameters_starts_and_sizes(problem):
    path = problem(
        1,
        parameters=f"{PARAMETERS} fast,lin,0,9,0.7,1 dose,lin,0,9,4,1",
        conditions="conditionId,k,X,cell a,0.1,NaN,2 b,fast,dose,3 c,fast,6,2 unused,9,9,9",
        measurements=f"{READINGS} y,a,1,9 y,b,1,2.5 y,c,2,2.7",
    )
    assert rn.read_data(path).index.tolist() == [("a", 1), ("b", 1), ("c", 2)]
    for fast, dose in (0.7, 4), (0.2, 5):
        means = [decayed(1, 0.1), decayed(1, fast, dose), decayed(2, fast, 6)]
        assert loglik(path, fast=fast, dose=dose) == normal([9, 2.5, 2.7], means, 0.5)


def test_a_condition_leaves_an_initial_assignment_in_the_others(problem, document):
    document.add("InitialAssignment", Symbol="X", Math="20 * k")
    path = problem(1, conditions="conditionId,X a, b,3", measurements=f"{READINGS} y,a,1,5 y,b,1,2")
    assert loglik(path, k=0.4) == normal([5, 2], decayed([1, 1], 0.4, np.array([8, 3])), 0.5)


def test_each_reading_has_its_own_scale_and_noise(problem):
    rows = "y,a,1,15,s;1,0.5 y,a,1,16,s;1,0.9 y,a,1,14,s;1,0.9 y,a,2,12,s;2,0.2 y,a,3,12,3;0,sd"
    path = problem(
        1,
        parameters=f"{PARAMETERS} k,lin,0,1,0.3,0 s,lin,0,9,2,1 sd,lin,0,9,1.5,1",
        conditions="conditionId a b",
        observables="observableId,observableFormula,noiseFormula "
        "y,observableParameter1_y*X+observableParameter2_y,noiseParameter1_y+0.01*y z,X**2,9",
        measurements=f"{READINGS},observableParameters,noiseParameters {rows} "
        "y,b,1.5,13,s;0,0.4 z,b,4,9,,",
    )
    means = [2, 2, 2, 2, 3, 2] * decayed([1, 1, 1, 2, 3, 1.5]) + [1, 1, 1, 2, 0, 0]
    sds = [0.5, 0.9, 0.9, 0.2, 1.5, 0.4] + 0.01 * means
    expected = normal([15, 16, 14, 12, 12, 13, 9], [*means, decayed(4) ** 2], [*sds, 9])
    assert loglik(path) == expected


@pytest.mark.parametrize(("scale", "base"), [("log", np.e), ("log10", 10)])
def test_transformed_observables(problem, scale, base):
    header = "observableId,observableFormula,noiseFormula,observableTransformation"
    path = problem(1, observables=f"{header} y,X,0.1,{scale}")
    law = stats.lognorm(0.1 * np.log(base), scale=decayed([1, 2]))
    assert loglik(path) == pytest.approx(law.logpdf([7.234, 5]).sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("log(X|2)-log10(X)/2", lambda x, t: np.log2(x) - np.log10(x) / 2),
        ("-X^2/10+2^-1*sqrt(X)+ln(X)", lambda x, t: -(x**2) / 10 + x**0.5 / 2 + np.log(x)),
        ("piecewise(X|time>1.5&&!(k>1)|1e0)", lambda x, t: np.where(t > 1.5, x, 1)),
        ("sign(time-1.5)*max(X|1)+abs(-k)", lambda x, t: np.sign(t - 1.5) * x + 0.3),
    ],
)
def test_formulas(problem, formula, value):
    path = problem(2, observables=f"observableId,observableFormula,noiseFormula y,{formula},3")
    assert loglik(path) == normal([7.234, 5], value(decayed([1, 2]), np.array([1, 2])), 3)


def test_periods_and_an_empty_experiment(problem):
    path = problem(
        2,
        parameters="parameterId,nominalValue,estimate dose,4,false",
        conditions="conditionId,targetId,targetValue slow,k,0.1 boost,X,X+dose boost,k,1",
        experiments="experimentId,time,conditionId a,0,slow a,2,boost b,0, b,1,slow",
        measurements="observableId,experimentId,time,measurement,modelId "
        "y,a,2,12,decay y,a,3,4, y,b,3,5, y,,3,2,",
    )
    boosted = decayed(2, 0.1) + 4
    means = [boosted, boosted / np.e, decayed(1, 0.5) * np.exp(-0.2), decayed(3, 0.5)]
    assert loglik(path) == normal([12, 4, 5, 2], means, 0.5)


def test_a_later_start(problem):
    path = problem(
        2,
        experiments="experimentId,time,conditionId a,-2,",
        measurements="observableId,experimentId,time,measurement y,a,1,4",
    )
    assert loglik(path) == normal(4, decayed(3), 0.5)


def test_a_pre_equilibration(problem, document):
    document.parameters(supply=1)
    document.reaction("arrival", [], ["X"], "cell * supply")
    path = problem(
        1,
        conditions="conditionId,supply rich,6 poor,0.3",
        measurements=f"{READINGS},preequilibrationConditionId y,poor,1,15,rich y,rich,2,9,poor",
    )
    assert loglik(path) == normal(
        [15, 9], [1 + decayed(1, start=19), 20 - decayed(2, start=19)], 0.5
    )


@pytest.mark.parametrize(
    ("row", "law"),
    [
        ("lin,0,9,1,1,uniform,0.5;20", stats.uniform(0.5, 8.5)),
        ("log10,1e-9,9,1,1,parameterScaleUniform,-2;0", stats.loguniform(0.01, 1)),
        ("log10,1e-9,1e9,1,1,parameterScaleNormal,-1;0.5", stats.lognorm(1.1513, scale=0.1)),
        ("log10,1e-9,1e9,,1,logNormal,-1;0.5", stats.lognorm(0.5, scale=1 / np.e)),
        ("lin,0,9,1,1,normal,1;0.1", stats.norm(1, 0.1)),
    ],
)
def test_priors(problem, row, law):
    pytest.importorskip("particles")
    path = problem(
        1, parameters=f"{PARAMETERS},objectivePriorType,objectivePriorParameters k,{row}"
    )
    values = np.array([0.6, 0.9])
    found = rn.load(path, molecules=1).prior.laws["k"].logpdf(values)
    assert found == pytest.approx(law.logpdf(values), abs=1e-3)


def test_an_importing_file_replaces_what_is_refused(problem, write):
    path = problem(
        1,
        parameters=f"{PARAMETERS},objectivePriorType,objectivePriorParameters "
        "k,lin,0,9,1,1,normal,1;1",
    )
    with pytest.raises(rn.InputError, match="parameters.tsv, line 2.*TruncatedNormal"):
        rn.load(path, molecules=1)
    text = 'import "problem.yaml" with molecules = 1\nk ~ HalfNormal(1)'
    assert rn.load(write(text, "m.rn")).observed == ["y"]


OBSERVABLES = "observableId,observableFormula,noiseFormula"
REFUSED = {
    "measurements.tsv, line 2.*steady state": {"measurements": f"{READINGS} y,c,inf,1"},
    "line 3: 'd' is not defined": {"measurements": f"{READINGS} y,c,1,1 y,d,1,1"},
    "line 2: 'z' is not defined": {"measurements": f"{READINGS} z,c,1,1"},
    "line 2: has no measurement": {"measurements": f"{READINGS} y,c,1,"},
    "line 2: has more cells": {"measurements": f"{READINGS} y,c,1,1,5"},
    "line 2: has 1 noiseParameters, for 0": {
        "measurements": f"{READINGS},noiseParameters y,c,1,1,5"
    },
    "only some have a pre-equilibration": {
        "measurements": f"{READINGS},preequilibrationConditionId y,c,1,1,c y,c,1,1,"
    },
    "observables.tsv, line 2.*Laplace": {
        "observables": f"{OBSERVABLES},noiseDistribution y,X,1,laplace"
    },
    "observables.tsv, line 2.*'Z'": {"observables": f"{OBSERVABLES} y,Z,1"},
    "observables.tsv, line 2.*finite": {"observables": f"{OBSERVABLES} y,X*exp(-9^9^9^9^9)-1,1"},
    "observables.tsv, line 3: 'y' is defined twice": {"observables": f"{OBSERVABLES} y,X,1 y,X,2"},
    "parameters.tsv, line 2: 'kk' is not in the model": {
        "parameters": f"{PARAMETERS} kk,lin,0,1,1,0"
    },
    "parameters.tsv, line 2.*bound": {"parameters": f"{PARAMETERS} k,lin,2,1,1,1"},
    "conditions.tsv, line 2: 'x' is not in the model": {"conditions": "conditionId,x c,1"},
    "nothing is fetched": {"yaml": YAML[1].replace("[model.xml]", "['file:///model.xml']")},
    "is not a PEtab problem": {"yaml": "parameters.tsv"},
    "is not a PEtab problem.*problems": {"yaml": "format_version: 1\nparameter_file: a.tsv"},
}


@pytest.mark.parametrize(("message", "changes"), REFUSED.items(), ids=list(REFUSED))
def test_what_cannot_be_honoured_is_refused_by_name(problem, message, changes):
    with pytest.raises(rn.InputError, match=message):
        rn.load(problem(1, **changes), molecules=1)


def test_measurements_of_several_models_are_refused(problem):
    yaml = YAML[2].replace("{decay:", "{other: {location: none.xml, language: sbml}, decay:")
    header = "observableId,time,measurement,modelId"
    assert loglik(problem(2, yaml, measurements=f"{header} y,1,7,decay")) == normal(
        7, decayed(1), 0.5
    )
    with pytest.raises(rn.InputError, match="modelId"):
        rn.read_data(problem(2, yaml, measurements=f"{header} y,1,7,decay y,1,7,other"))


def test_text_is_never_run_as_code(problem, document, tmp_path):
    code = f"open('{tmp_path / 'ran'}'|'w')"
    with pytest.raises(rn.InputError, match="observables.tsv, line 2"):
        rn.load(problem(1, observables=f"{OBSERVABLES} y,{code},1"), molecules=1)
    document.add("InitialAssignment", Symbol="X", Math="trap")
    path = problem(1)
    document.path.write_text(document.text().replace("trap", code.replace("|", ",")))
    with pytest.raises(rn.InputError, match="model.xml"):
        rn.load(path, molecules=1)
    assert not (tmp_path / "ran").exists()


def test_without_petab_it_says_how_to_install(problem, monkeypatch):
    monkeypatch.setitem(sys.modules, "petab", None)
    for read in (rn.load, rn.read_data):
        with pytest.raises(rn.InputError, match=r"pip install .rn-ssm\[petab\]"):
            read(problem(1))


LONE = "time,observableId,experimentId,measurement,noiseParameters\n"


def test_a_lone_table_with_one_observable_is_an_ordinary_table_too(write):
    data = rn.read_data(write(LONE + "1,y,,1.234,\n2,y,,1,\n"))
    assert data.to_dict("list") == {"y": [1.234, 1], "measurement": [1.234, 1]}


def test_a_lone_tables_conditions_need_a_model_that_tells_them_apart(write):
    with pytest.warns(rn.FilterWarning, match="experimentId.*problem.yaml"):
        data = rn.read_data(write(LONE + "1,y,,4,\n1,y,,5,\n1,z,,6,\n1,y,high,9,\n"))
    assert data.index.names == ["experimentId", "time", "replicate"]
    text = "0 -> X @ k\nk = 4\nobserve y ~ Poisson(k)\n"
    with pytest.raises(rn.InputError, match="conditions.*problem.yaml"):
        rn.filter(rn.parse(text), data, "lna")
    found = rn.filter(rn.parse(text + 'k = 8 for "high"'), data, "exact").loglik
    assert found == pytest.approx(stats.poisson.logpmf([4, 5, 9], [4, 4, 8]).sum())


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("noiseParameters", (1, 2), "line 3: its noiseParameters differ.*problem.yaml"),
        ("observableParameters", ("a", "b"), "line 3: its observableParameters differ"),
        ("preequilibrationConditionId", ("", "c"), "line 3: it needs a preequil"),
        ("modelId", ("a", "b"), "more than one modelId"),
    ],
)
def test_a_lone_table_that_needs_the_others_says_so(write, header, cells, message):
    text = f"time,observableId,measurement,{header}\n1,y,4,{cells[0]}\n2,y,5,{cells[1]}\n"
    with pytest.raises(rn.InputError, match=message):
        rn.read_data(write(text))
