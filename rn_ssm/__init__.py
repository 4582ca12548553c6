"""Stochastic reaction networks as state-space models for the `particles` library."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rn_ssm import catalog
    from rn_ssm.comparison.compare import compare
    from rn_ssm.comparison.study import study
    from rn_ssm.errors import FilterError, FilterWarning, InputError
    from rn_ssm.estimation.estimate import Estimate
    from rn_ssm.estimation.run import filter, smooth
    from rn_ssm.estimation.tracker import Tracker
    from rn_ssm.formats.rn.reader import load, parse
    from rn_ssm.formats.tables.reader import read_data
    from rn_ssm.inference.check import check
    from rn_ssm.inference.fit import fit
    from rn_ssm.inference.forecast import forecast
    from rn_ssm.inference.sample import sample
    from rn_ssm.model.model import Model
    from rn_ssm.simulation.simulate import simulate
    from rn_ssm.smc.adapter import Deterministic
    from rn_ssm.smc.drop_ins import GPF, LNA, PPF, QPF, Bridge, Exact, Gamma, GammaClosure
    from rn_ssm.smc.state_space import StateSpace

__all__ = [
    "GPF", "LNA", "PPF", "QPF", "Bridge", "Deterministic", "Estimate", "Exact", "FilterError",
    "FilterWarning", "Gamma", "GammaClosure", "InputError", "Model", "StateSpace", "Tracker",
    "catalog", "check", "compare", "filter", "fit", "forecast", "load", "parse", "read_data",
    "sample", "simulate", "smooth", "study",
]  # fmt: skip

# Names are imported on first use, so that `rn-ssm --help` does not wait for numba or particles.
_MODULES = {
    "comparison.compare": "compare",
    "comparison.study": "study",
    "errors": "FilterError FilterWarning InputError",
    "smc.drop_ins": "Bridge Exact GPF Gamma GammaClosure LNA PPF QPF",
    "estimation.estimate": "Estimate",
    "smc.adapter": "Deterministic",
    "estimation.run": "filter smooth",
    "estimation.tracker": "Tracker",
    "formats.rn.reader": "load parse",
    "formats.tables.reader": "read_data",
    "inference.check": "check",
    "inference.fit": "fit",
    "inference.forecast": "forecast",
    "inference.sample": "sample",
    "model.model": "Model",
    "simulation.simulate": "simulate",
    "smc.state_space": "StateSpace",
}


def __getattr__(name: str) -> Any:
    if name == "catalog":
        return importlib.import_module("rn_ssm.catalog")
    for module, names in _MODULES.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"rn_ssm.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'rn_ssm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
