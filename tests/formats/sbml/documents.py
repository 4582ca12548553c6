"""Small SBML documents, built by libsbml."""

from pathlib import Path

import libsbml
import numpy as np

import rn_ssm as rn
from tests.oracles import table

SAMPLES = Path(__file__).parent / "samples"


class Document:
    """X decays in a compartment of size 2, from a concentration of 10."""

    def __init__(self, folder, level=(3, 1), law="cell * k * X", size=2, unit="item"):
        self.document = libsbml.SBMLDocument(*level)
        self.path = folder / "model.xml"
        self.model = self.document.createModel()
        if unit and level[0] > 2:
            self.model.setSubstanceUnits(unit)
        elif unit:
            self.unit("substance", unit)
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

    def parameters(self, **values):
        for name, value in values.items():
            self.add("Parameter", Id=name, Value=value, Constant=False)

    def unit(self, name, kind, scale=0, multiplier=1):
        definition = self.add("UnitDefinition", Id=name)
        kind = libsbml.UnitKind_forName(kind)
        self.add("Unit", definition, Kind=kind, Scale=scale, Exponent=1, Multiplier=multiplier)

    def event(self, trigger, initial=False, persistent=True, early=True, **changes):
        name = f"dose{self.model.getNumEvents() or ''}"
        event = self.add("Event", Id=name, UseValuesFromTriggerTime=early)
        self.add("Trigger", event, Math=trigger, InitialValue=initial, Persistent=persistent)
        for name, value in changes.items():
            self.add("EventAssignment", event, Variable=name, Math=value)
        return event

    def text(self):
        return libsbml.writeSBMLToString(self.document)

    def load(self, molecules=None):
        self.path.write_text(self.text())
        model = rn.load(self.path, molecules)
        assert rn.parse(str(model)) == model
        return model


def mean_at(model, time):
    unseen = model.with_observations(np.eye(1, len(model.species)), 1)
    return rn.filter(unseen, table([time], y=[np.nan]), "lna").mean[0].to_series().to_dict()


def path_of(model, times, species="X"):
    """One simulated path, for a model in which nothing is left to chance."""
    return rn.simulate(model, times, seed=1).states.sel(species=species).values[0].tolist()
