"""A PEtab problem as the lines of a `.rn` file.

Its values and its conditions are written into the SBML model, which is then translated like any
other. Each experiment is a series, and what differs between them is a parameter `per series`.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import libsbml as ml
import numpy as np
import pandas as pd
import sympy as sp

from rn_ssm.data.petab_problem import MAX_MEGABYTES, Periods, Problem, read_problem
from rn_ssm.errors import InputError
from rn_ssm.files import PathLike, decode, read_bytes
from rn_ssm.formats.rn.lines import (
    CovariateLine,
    DefinitionLine,
    Line,
    ObserveLine,
    SeriesValueLine,
    SettingLine,
    located,
)
from rn_ssm.formats.sbml.document import open_document
from rn_ssm.formats.sbml.events import Event, event_of
from rn_ssm.formats.sbml.reader import Translation, translated
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import CLOCK, Term, apply, number
from rn_ssm.model.expressions import number_text

# PEtab cuts a prior off at the parameter's bounds. That is neglected where it takes at most this.
_NEGLIGIBLE_MASS = 1e-3

# Each takes the numbers of PEtab's law.
_PRIORS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "normal": lambda mean, sd: ("Normal", mean, sd),
    "log-normal": lambda log_mean, log_sd: ("LogNormal", log_mean, log_sd),
    "exponential": lambda scale: ("Exponential", 1 / scale),
    "gamma": lambda shape, scale: ("Gamma", shape, 1 / scale),
    "chisquare": lambda df: ("Gamma", df / 2, 0.5),
    "cauchy": lambda centre, scale: ("StudentT", 1, centre, scale),
}

# libsbml's names for sympy's classes, where they differ by more than the case.
_SPELLINGS = {
    "Add": "plus",
    "Mul": "times",
    "log": "ln",
    "Equality": "eq",
    "Unequality": "neq",
    "StrictLessThan": "lt",
    "LessThan": "leq",
    "StrictGreaterThan": "gt",
    "GreaterThan": "geq",
}


def read_petab(path: PathLike, molecules: float | str | None) -> Translation:
    """Translate the problem of a YAML file. `molecules` is as for `read_sbml`."""
    problem = read_problem(path)
    source = str(problem.sbml)
    document = open_document(decode(read_bytes(source, MAX_MEGABYTES), source), source)
    editor = _Editor(document.getModel(), problem)
    lines = [*editor.set_parameters(), *editor.set_starts()]
    later = editor.later_changes()
    symbols = Symbols(editor.model, source, molecules, editor.start_time)
    symbols.set_by_events.update(target for _, changes, _ in later for target in changes)
    events = (_period(symbols, *each) for each in later)
    observations = (x for name in problem.columns for x in _observation(symbols, problem, name))
    translation = translated(symbols, events, observations)
    # A parameter that is estimated needs no value.
    estimated = {each.id for each in problem.parameters if each.estimate}
    kept = [
        line
        for line in translation.lines
        if not (isinstance(line, DefinitionLine) and line.name in estimated and not line.formula)
    ]
    return translation._replace(lines=[*kept, *lines, *editor.series_values])


class _Editor:
    """Writes a problem's tables into its libsbml model."""

    def __init__(self, model: Any, problem: Problem) -> None:
        self.model = model
        self.problem = problem
        self.series_values: list[Line] = []
        self.where = str(problem.path)
        experiments = problem.experiments.values()
        firsts = {min(periods) for periods in experiments}
        starts = {min(periods.keys() - {-math.inf}, default=0.0) for periods in experiments}
        if len(firsts) > 1 or len(starts) > 1:
            raise InputError(
                f"{self.where}: experiments that start at different times, or of which only some "
                "have a pre-equilibration, cannot be honoured."
            )
        [self.first], [self.start_time] = firsts, starts
        if self.first != 0 and model.getNumEvents():
            raise InputError(
                f"{self.where}: the model's events cannot be honoured in a pre-equilibration, or "
                "from a start at another time than 0."
            )

    def set_parameters(self) -> Iterator[Line]:
        """Set the nominal values, and yield the priors."""
        for parameter in self.problem.parameters:
            with located(parameter.where):
                if self._target(parameter.id).getElementName() == "species":
                    raise InputError(f"{parameter.id!r} is a species, and not a parameter.")
            self._set_value(parameter.id, parameter.nominal_value)
            if parameter.estimate:
                yield _prior(parameter)

    def set_starts(self) -> Iterator[Line]:
        """Make each experiment's first period its start, and yield the lines that say when."""
        for target, (trees, where) in _by_target(self.problem.experiments, self.first).items():
            with located(where):
                is_species = self._target(target).getElementName() == "species"
                default = self._default(target) if len(trees) < len(self.problem.experiments) else 0
                trees = dict.fromkeys(self.problem.experiments, default) | trees
                if not is_species and all(tree.is_Number for tree in trees.values()):
                    self._set_per_series(target, trees, where)
                    continue
                value = self._chosen(f"{target}_start", trees, where)
                self.model.removeInitialAssignment(target)
                assignment = self.model.createInitialAssignment()
                assignment.setSymbol(target)
                assignment.setMath(value)
        if self.first == -math.inf:
            yield SettingLine("start", "stationary", self.where)
        if self.start_time:
            yield DefinitionLine("time", "=", repr(self.start_time), self.where)

    def later_changes(self) -> list[tuple[float, dict[str, Any], str]]:
        """For each later period: its time, the new values as MathML, and where it is defined."""
        experiments = self.problem.experiments
        found = []
        for time in sorted(set().union(*experiments.values()) - {self.first}):
            changes = {}
            for target, (trees, where) in _by_target(experiments, time).items():
                with located(where):
                    if self._target(target).getElementName() == "compartment" or time < 0:
                        raise InputError(
                            f"a change of {target!r} at time {time:g} cannot be honoured: a "
                            "compartment keeps its size, and nothing changes before time 0."
                        )
                    trees = dict.fromkeys(experiments, sp.Symbol(target)) | trees
                    changes[target] = self._chosen(f"{target}_new", trees, where)
            found += [(time, changes, where)] if changes else []
        return found

    def _target(self, key: str) -> Any:
        """The element that a table sets. One that only the tables' formulas use is made."""
        model = self.model
        if model.getRuleByVariable(key):
            raise InputError(f"{key!r} cannot be set, since a rule of the model gives it.")
        element = model.getSpecies(key) or model.getCompartment(key) or model.getParameter(key)
        if element is None and key not in self.problem.used_names:
            raise InputError(f"{key!r} is not in the model, and no table uses it.")
        return element or self._new_parameter(key)

    def _new_parameter(self, key: str) -> Any:
        parameter = self.model.createParameter()
        parameter.setId(key)
        return parameter

    def _fresh_parameter(self, key: str) -> str:
        while self.model.getElementBySId(key) or key in self.problem.used_names:
            key += "_"
        return str(self._new_parameter(key).getId())

    def _set_value(self, key: str, value: float | None) -> None:
        if value is not None:
            self.model.removeInitialAssignment(key)
            parameter = self.model.getParameter(key)
            (parameter.setValue if parameter else self.model.getCompartment(key).setSize)(value)

    def _set_per_series(self, key: str, numbers: Mapping[str, Any], where: str) -> None:
        values = {label: float(each) for label, each in numbers.items()}
        self._set_value(key, next(iter(values.values())))
        if len(set(values.values())) > 1:
            self.series_values += [SeriesValueLine(key, *each, where) for each in values.items()]

    def _default(self, key: str) -> sp.Expr:
        """The model's own start for a name, in the experiments that do not set it."""
        element = self._target(key)
        if assignment := self.model.getInitialAssignmentBySymbol(key):
            assignment.setSymbol(self._fresh_parameter(f"{key}_default"))
            return sp.Symbol(assignment.getSymbol())
        kind = element.getElementName()
        if kind == "compartment":
            return sp.Float(element.getSize() if element.isSetSize() else 1)
        if kind == "parameter" and element.isSetValue():
            return sp.Float(element.getValue())
        if kind == "species":
            size = sp.Symbol(element.getCompartment())
            is_amount = element.getHasOnlySubstanceUnits()
            if element.isSetInitialAmount():
                return sp.Float(element.getInitialAmount()) / (1 if is_amount else size)
            if element.isSetInitialConcentration():
                return sp.Float(element.getInitialConcentration()) * (size if is_amount else 1)
        raise InputError(f"{key!r} has no value in the experiments that do not set it.")

    def _chosen(self, name: str, trees: Mapping[str, sp.Expr], where: str) -> Any:
        """MathML that has each experiment's own value."""
        distinct = list(dict.fromkeys(trees.values()))
        if len(distinct) == 1:
            return _mathml(distinct[0])
        are_numbers = all(tree.is_Number for tree in distinct)
        key = self._fresh_parameter(name if are_numbers else f"{name}_choice")
        places = {label: distinct.index(tree) for label, tree in trees.items()}
        self._set_per_series(key, trees if are_numbers else places, where)
        if are_numbers:
            return _mathml(sp.Symbol(key))
        tests = (_mathml(sp.Eq(sp.Symbol(key), i)) for i in range(len(distinct)))
        pairs = zip(map(_mathml, distinct), tests, strict=True)
        return _node("plus", *(_node("times", *pair) for pair in pairs))


def _by_target(
    experiments: Mapping[str, Periods], time: float
) -> dict[str, tuple[dict[str, sp.Expr], str]]:
    """What is set at this time: its value in each experiment that sets it, and the first place."""
    found: dict[str, tuple[dict[str, sp.Expr], str]] = {}
    for label, periods in experiments.items():
        for target, (tree, where) in periods.get(time, {}).items():
            found.setdefault(target, ({}, where))[0][label] = tree
    return found


def _period(symbols: Symbols, time: float, changes: dict[str, Any], where: str) -> Event:
    with located(where):
        trigger = apply(">=", CLOCK, number(time))
        return event_of(symbols, trigger, changes, f"period_{time:g}", where)


def _prior(parameter: Any) -> DefinitionLine:
    """A law that no model file has is refused by its name, unless an importing file replaces it."""
    kind, numbers = parameter.prior_distribution or "uniform", parameter.prior_parameters
    low, high = parameter.lb, parameter.ub
    name = kind.title().replace("-", "")
    try:
        if kind in ("uniform", "log-uniform"):
            a, b = numbers or (low, high)
            numbers = max(a, low), min(b, high)
        elif kind in _PRIORS:
            uncut = parameter.model_copy(update={"lb": -math.inf, "ub": math.inf}).prior_dist
            with np.errstate(all="ignore"):
                below, within = np.nan_to_num(uncut.cdf(np.array([low, high])))
            name, *numbers = _PRIORS[kind](*numbers)
            if within - below < 1 - _NEGLIGIBLE_MASS:
                name = f"Truncated{name}"
    except (TypeError, ValueError, ZeroDivisionError):
        raise InputError(f"{parameter.where}: has the wrong numbers for a {kind} prior.") from None
    where = f"{parameter.where} (a .rn file that imports the problem can replace this prior)"
    return DefinitionLine(
        parameter.id, "~", f"{name}({', '.join(map(number_text, numbers))})", where
    )


def _observation(symbols: Symbols, problem: Problem, name: str) -> Iterator[Line]:
    """Numbers that differ between a column's readings become a covariate."""
    observable, overrides = problem.columns[name]
    where = observable.where
    meanings: dict[str, Term] = {}

    def term_of(tree: sp.Expr) -> Term:
        return symbols.formula(_mathml(tree), lambda x: meanings.get(x) or symbols.running(x))

    with located(where):
        for word, override in overrides.items():
            if not isinstance(override, pd.Series):
                meanings[word] = term_of(override)
            elif override.nunique() == 1:
                meanings[word] = number(override.iloc[0])
            else:
                meanings[word] = Term(symbols.fresh_name(word))
                yield from _covariate(
                    meanings[word].head, override, len(problem.experiments) > 1, where
                )
        mean = meanings[observable.id] = term_of(observable.formula)
        sd = term_of(observable.noise_formula)
    law = observable.noise_distribution.value.title().replace("-", "")
    centre = apply("log", mean) if law.startswith("Log") else mean
    yield ObserveLine((name,), f"{law}({centre}, {sd})", where)


def _covariate(name: str, numbers: pd.Series, has_labels: bool, where: str) -> Iterator[Line]:
    """A series that has no reading in the column has no value."""
    if has_labels:
        yield CovariateLine((name,), True, where, knots="0: nan")
    for label, own in numbers.groupby(level="condition"):
        knots = ", ".join(f"{time!r}: {value!r}" for (_, time), value in own.items())
        yield CovariateLine((name,), True, where, knots=knots, label=label if has_labels else None)


def _mathml(tree: sp.Basic) -> Any:
    """The libsbml tree of a formula that petab has parsed."""
    if tree.is_Symbol:
        node = ml.ASTNode(ml.AST_NAME_TIME if str(tree) == CLOCK.head else ml.AST_NAME)
        node.setName(str(tree))
        return node
    if not tree.args:
        node = ml.ASTNode(ml.AST_REAL)
        node.setValue(float(tree) if tree.is_Number else float(tree == sp.true))
        return node
    name = type(tree).__name__
    if name == "Piecewise":
        *pieces, (otherwise, _) = (map(_mathml, piece) for piece in tree.args)
        return _node("piecewise", *(part for piece in pieces for part in piece), otherwise)
    parts = list(map(_mathml, tree.args))
    if name == "log" and len(parts) == 2:
        return _node("log", *reversed(parts))
    if name == "Mul" and tree.args[0] == -1:
        return _node("minus", _node("times", *parts[1:]))
    if name == "Mul" and tree.args[-1].is_Pow and tree.args[-1].exp == -1:
        return _node("divide", _node("times", *parts[:-1]), _mathml(tree.args[-1].base))
    if name == "sign":
        zero = sp.Float(0)
        return _node("minus", *(_node(x, _mathml(*tree.args), _mathml(zero)) for x in ("gt", "lt")))
    return _node(_SPELLINGS.get(name, name.lower()), *parts)


def _node(function: str, *parts: Any) -> Any:
    """A call of one of libsbml's functions, which its parser knows by name."""
    parsed = ml.parseL3Formula(f"{function}({', '.join('x' * len(parts))})")
    node = ml.ASTNode(parsed.getType())
    if parsed.getType() == ml.AST_FUNCTION:
        node.setName(function)
    for part in parts:
        node.addChild(part)
    return node
