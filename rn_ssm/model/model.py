"""The public Model: a network, and values for its parameters."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats, Numeric
from rn_ssm.errors import InputError, listing
from rn_ssm.model.expressions import Values
from rn_ssm.model.laws import Law
from rn_ssm.model.linear_gaussian import linear_gaussian
from rn_ssm.model.network import Network
from rn_ssm.model.typeset import typeset
from rn_ssm.model.values import Valuation

if TYPE_CHECKING:
    from particles.distributions import StructDist


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reaction network with its starting counts, parameters, priors and observations.

    Make one with `load` or `parse`. It is immutable and picklable, and `str(model)` is a model
    file.
    """

    _valuation: Valuation
    _overrides: Mapping[str, float]

    @property
    def species(self) -> list[str]:
        """The species, in order of first appearance."""
        return list(self._valuation.network.species)

    @property
    def params(self) -> dict[str, float]:
        """Each parameter's value: NaN for one that has only a prior so far."""
        names = self._valuation.network.parameters
        return {name: float(self._values.get(name, np.nan)) for name in names}

    @property
    def observed(self) -> list[str]:
        """The names of the data columns."""
        return list(self._valuation.network.columns)

    @property
    def prior(self) -> StructDist:
        """The priors as a `particles` distribution, with fields in the order of the file."""
        from rn_ssm.smc.priors import joint_prior  # particles is slow to import

        return joint_prior(self._valuation.network, self._values)

    def with_params(self, /, **values: float) -> Model:
        """A copy with other values for parameters, or for species' counts at the start.

        Names are checked at once. Values are judged when the model is run, because samplers
        build models outside the prior's support and then discard them.
        """
        network = self._valuation.network
        overrides = dict(self._overrides)
        for name, value in values.items():
            network.require_settable(name)
            try:
                overrides[name] = float(value)
            except (TypeError, ValueError, OverflowError):
                raise InputError(f"{name!r} must be a number, not {value!r}.") from None
        return Model(self._valuation, overrides)

    def with_observations(
        self, G: ArrayLike, V: ArrayLike, columns: Sequence[str] | None = None
    ) -> Model:
        """A copy that observes y = G x + N(0, V), in place of its own observations.

        `G` has a row per column of data. `V` is one variance, one per row, or a covariance
        matrix. The columns are called `y`, or `y1`, `y2` and so on, unless named.
        """
        network = self._valuation.network
        observations = linear_gaussian(network.species, G, V, columns)
        changed = from_network(dataclasses.replace(network, observations=observations))
        return changed.with_params(**self._overrides)

    @functools.cached_property
    def _values(self) -> Values:
        return self._valuation.values(self._overrides)

    @functools.cached_property
    def _instance(self) -> Instance:
        return Instance(self)

    def __str__(self) -> str:
        return self._valuation.network.text(self._overrides)

    def __repr__(self) -> str:
        return f"<Model of {', '.join(self.species)}; observes {self.observed}>"

    def _repr_markdown_(self) -> str:
        return typeset(self._valuation.network, self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._lines() == other._lines()

    def __hash__(self) -> int:
        return hash(self._lines())

    def _lines(self) -> tuple[Any, ...]:
        return tuple(self.species), tuple(self.observed), frozenset(str(self).splitlines())

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._valuation.network, self._overrides, self._valuation.free)

    def __deepcopy__(self, memo: object) -> Model:
        return self


def from_network(network: Network) -> Model:
    """A model with the values of its file, which are judged as far as they are known."""
    model = _restore(network, {})
    model._valuation.check(model._values)
    return model


def _restore(network: Network, overrides: Mapping[str, float], free: tuple[str, ...] = ()) -> Model:
    return Model(Valuation(network, free), overrides)


def loosened(model: Model, free: Sequence[str]) -> Model:
    """A copy whose starts may lie between whole numbers where they depend on these names."""
    return _restore(network_of(model), model._overrides, tuple(free))


def network_of(model: Model) -> Network:
    """The structure behind a model, for the rest of the package."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model from rn_ssm.load or rn_ssm.parse, not {model!r}.")
    return model._valuation.network


def values_of(model: Model) -> Values:
    """The parameters and the fixed starts, not yet judged."""
    return model._values


def instance_of(model: Model) -> Instance:
    """The model ready to run. This is where its values are judged."""
    network_of(model)
    return model._instance


class Instance:
    """A model that is ready to run: every parameter has a value, and every value is valid.

    `values` holds the parameters and the starts that are fixed. `theta` holds the parameters in
    the order that kernels expect.
    """

    def __init__(self, model: Model) -> None:
        self.network = network = network_of(model)
        self.values = values = model._values
        for name, _, where in network.draws:
            if name not in values and name not in network.species:
                raise InputError(
                    f"{where}: {name!r} has a prior but no value. Add a line '{name} = ...', "
                    "or set it with with_params or --set."
                )
        model._valuation.check(values, tuple(model._overrides))  # the rest was judged on loading
        self.theta: Floats = np.array([values[name] for name in network.parameters], dtype=float)

    def at(self, states: Floats, time: Numeric) -> Values:
        """The value of every name in these states, whose last axis runs over the variables."""
        counts = {name: states[..., i] for i, name in enumerate(self.network.variables)}
        return {**self.values, **counts, "time": np.asarray(time, dtype=float)[()]}

    def random_starts(self) -> Iterator[tuple[int, Law, str]]:
        """The index, law and line of each species that has no fixed start."""
        for name, law, where in self.network.draws:
            if name not in self.values:
                yield self.network.species.index(name), law, where

    def describe(self, state: Floats) -> str:
        """A state in words, for messages."""
        return listing(
            f"{name} = {x:g}" for name, x in zip(self.network.variables, state, strict=False)
        )
