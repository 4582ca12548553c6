"""The public Model: a network, and values for its parameters."""

from __future__ import annotations

import dataclasses
import datetime
import functools
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rn_ssm.arrays import Floats, Ints, Numeric
from rn_ssm.errors import InputError, whole_number
from rn_ssm.model.arithmetic import number
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.dates import elapsed, looks_like_date, read_date
from rn_ssm.model.domains import POSITIVE
from rn_ssm.model.expressions import Expression, Values, number_text
from rn_ssm.model.idle import idle_lines
from rn_ssm.model.indexing import stem_of
from rn_ssm.model.linear_gaussian import with_linear_gaussian
from rn_ssm.model.members import member_values
from rn_ssm.model.network import Network
from rn_ssm.model.series import CovariateTable, SeriesValues, curve_for, label_key, printed_lines
from rn_ssm.model.typeset import typeset
from rn_ssm.model.values import Valuation

if TYPE_CHECKING:
    import pandas as pd
    from particles.distributions import StructDist

    from rn_ssm.numerics.seeds import Seed

MAX_EVENTS = 100_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A reaction network with its starting counts, parameters, priors and observations.

    Make one with `load` or `parse`. It is immutable and picklable, and `str(model)` is a model
    file.
    """

    _valuation: Valuation
    _overrides: Mapping[str, float]
    # The most events on one simulated path between two times; see `limited`.
    _max_events: int = MAX_EVENTS
    _series_values: SeriesValues = dataclasses.field(default_factory=dict)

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
    def indexes(self) -> dict[str, list[int] | list[str]]:
        """The labels of each index."""
        indexing = self._valuation.network.indexing
        return {index: indexing.coordinate(index) for index in indexing.labels}

    @property
    def prior(self) -> StructDist:
        """The priors as a `particles` distribution, with fields in the order of the file."""
        from rn_ssm.smc.priors import joint_prior  # particles is slow to import

        return joint_prior(network_of(self), functools.partial(values_with, self))

    @property
    def reactions(self) -> list[str]:
        """Each reaction's name, or its equation if it has none."""
        return [each.name or each.equation for each in self._valuation.network.reactions]

    @property
    def stoichiometry(self) -> Ints | Floats:
        """What one firing adds to each count, over (species, reaction). A burst has its mean."""
        network = self._valuation.network
        if network.bursts:
            return _toolkit().mean_changes(bind(self))
        return network.stoichiometry[: len(network.species)].copy()

    def propensities(self, states: ArrayLike, time: float | None = None) -> Floats:
        """The rate at which each reaction fires, over (state, reaction).

        Args:
            states: Over (state, species). Counts may be fractional, and negative ones count as 0.
            time: On the model's clock. It is needed only if the rates depend on it.
        """
        return _toolkit().propensities(bind(self), states, time)

    def initial(self, n: int, seed: Seed = None) -> Floats:
        """Draws of the state at the start time, over (state, column).

        The columns are the species, the hidden reals, then a counter for each reaction whose
        firings are observed.

        Args:
            n: How many states.
            seed: A number or a numpy Generator.
        """
        return _toolkit().initial(bind(self), n, seed)

    def advance(self, states: ArrayLike, t0: float, t1: float, seed: Seed = None) -> Floats:
        """The states at t1, each by one simulated path, through any events after t0.

        Counters of firings go on adding up. A filter sets each to 0 when its period ends.

        Args:
            states: As from `initial`. Negative counts are raised to 0, and fractional ones are
                rounded at random, which keeps their means.
            t0: The time of these states, on the model's clock.
            t1: The time to move them to.
            seed: A number or a numpy Generator.
        """
        return _toolkit().advance(bind(self), states, t0, t1, seed)

    def observation_logpdf(self, states: ArrayLike, time: float, row: ArrayLike) -> Floats:
        """log p(row | state) for each state. It is −∞ where a state cannot produce the row.

        Args:
            states: As from `initial`. Counts may be fractional, and negative ones count as 0.
            time: The row's time, on the model's clock.
            row: A value for each of `observed`, with NaN for an empty cell.
        """
        return _toolkit().observation_logpdf(bind(self), states, time, row)

    def for_series(self, label: Any) -> Model:
        """The model of one of several series, with that series' own values and covariates.

        A series that has no value of its own for a name gets the model file's.
        """
        if label is None:
            return self
        model = self
        tables = self._valuation.tables
        if any(table.curves.keys() != {None} for table in tables.values()):
            own = {
                covariate.name: tables[covariate.name]._replace(
                    curves={None: curve_for(covariate, tables[covariate.name], label)},
                    groupings={},
                )
                for covariate in self._valuation.network.covariates
                if covariate.name in tables
            }
            model = with_tables(model, own)
        if self._series_values:
            key = label_key(label)
            values = {name: each[key] for name, each in self._series_values.items() if key in each}
            overrides = {**self._overrides, **values}
            model = dataclasses.replace(model, _overrides=overrides, _series_values={})
        return model

    def with_params(self, /, **values: Any) -> Model:
        """A copy with other values for parameters, or for species' counts at the start.

        Names are checked at once. Values are judged when the model is run, because samplers
        build models outside the prior's support and then discard them.

        Args:
            **values: A number or a date, which holds for every series; or a mapping from some
                series' labels to their own, such as a dict or a pandas Series. A family
                such as `R0[town]` takes one number for all its members, an array in the order of
                its labels, or a mapping or a DataFrame by label.
        """
        network = self._valuation.network
        if network.indexing:
            values, entries = member_values(network, values)
            if entries:
                wider = with_network(self, _stored().with_entries(network, entries))
                return wider.with_params(**values)
        overrides = dict(self._overrides)
        series_values = dict(self._series_values)
        for name, value in values.items():
            network.require_settable(name)
            if hasattr(value, "items"):
                own = {label_key(label): _as_value(network, name, x) for label, x in value.items()}
                series_values[name] = {**series_values.get(name, {}), **own}
            else:
                overrides[name] = _as_value(network, name, value)
                series_values.pop(name, None)
        model = Model(self._valuation, overrides, self._max_events, series_values)
        undeclared = [name for name in series_values if name not in network.per_series]
        if undeclared:
            per_series = (*network.per_series, *undeclared)
            return with_network(model, dataclasses.replace(network, per_series=per_series))
        return model

    def with_covariates(self, frame: pd.DataFrame) -> Model:
        """A copy that takes covariates from the columns of their names in this table.

        Args:
            frame: Its times are found as those of data are. It may label series by an index
                (label, time) or by a column. Covariates that it lacks stay as they are.
        """
        from rn_ssm.formats.rn.covariate_tables import tables_from_frame

        tables = tables_from_frame(self._valuation.network, frame)
        return with_tables(self, {**self._valuation.tables, **tables})

    def with_step(self, dt: float | None) -> Model:
        """A copy that moves in Euler-multinomial steps of at most `dt`, or exactly for None."""
        step = None
        if dt is not None:
            length = _as_number("The step", dt)
            if not POSITIVE.holds(length):
                raise InputError(f"The step must be above 0, or None, but is {length:g}.")
            step = Expression(number(length), number_text(length))
        return with_network(self, dataclasses.replace(network_of(self), step=step))

    def with_observations(
        self, G: ArrayLike, V: ArrayLike, columns: Sequence[str] | None = None
    ) -> Model:
        """A copy that observes y = G x + N(0, V), in place of its own observations.

        `G` has a row per column of data. `V` is one variance, one per row, or a covariance
        matrix. The columns are called `y`, or `y1`, `y2` and so on, unless named.
        """
        return with_network(self, with_linear_gaussian(network_of(self), G, V, columns))

    @functools.cached_property
    def _values(self) -> Values:
        return self._valuation.values(self._overrides)

    @functools.cached_property
    def _bound(self) -> BoundModel:
        bound = BoundModel(self._valuation, self._overrides, self._max_events)
        bound.model = self  # type: ignore[attr-defined]
        return bound

    def __str__(self) -> str:
        lines = list(printed_lines(self._series_values, self._valuation.tables))
        network = self._valuation.network
        idle = {name for name, _, _ in idle_lines(network)}
        fixed = {name for name, law, _ in network.priors if law.family == "Exactly"}
        idle |= set(map(stem_of, fixed.intersection(self._overrides)))
        lines += [f"unused {', '.join(sorted(idle))}"] if idle else []
        text = network.text(self._overrides)
        return "\n".join([text, *lines, ""]) if lines else text

    def __repr__(self) -> str:
        return f"<Model of {', '.join(self.species)}; observes {self.observed}>"

    def _repr_markdown_(self) -> str:
        return typeset(self._valuation.network, self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        lines = [x for block in self._valuation.network.blocks(self._overrides) for x, _ in block]
        lines += printed_lines(self._series_values, {})
        curves = frozenset(
            (name, label, curve.digest())
            for name, table in self._valuation.tables.items()
            for label, curve in table.curves.items()
        )
        return tuple(self.species), tuple(self.observed), frozenset(lines), curves

    def __reduce__(self) -> tuple[Any, ...]:
        valuation = self._valuation
        settings = (dict(self._overrides), valuation.free, self._max_events)
        text = _stored().stored_form(valuation.network)
        return _unpickled, (text, *settings, valuation.tables, self._series_values)

    def __deepcopy__(self, memo: object) -> Model:
        return self


def _as_value(network: Network, name: str, value: Any) -> float:
    """A date counts as its time on the model's clock."""
    if isinstance(value, datetime.date | np.datetime64 | str) and looks_like_date(str(value)):
        return elapsed(read_date(str(value)), network.start, network.time_unit)
    return _as_number(repr(name), value)


def _as_number(what: str, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{what} must be a number, not {value!r}.") from None


def _toolkit() -> ModuleType:
    from rn_ssm.simulation import toolkit  # it compiles

    return toolkit


def _stored() -> ModuleType:
    from rn_ssm.formats.rn import stored

    return stored


def _unpickled(
    text: dict[str, Any],
    overrides: Mapping[str, float],
    free: tuple[str, ...] = (),
    max_events: int = MAX_EVENTS,
    tables: Mapping[str, CovariateTable] | None = None,
    series_values: SeriesValues | None = None,
) -> Model:
    """Pickles call this by name, so its place and its arguments must stay."""
    valuation = Valuation(_stored().restored(**text), free, tables or {})
    return Model(valuation, overrides, max_events, series_values or {})


def _restore(network: Network, *rest: Any) -> Model:
    """The pickles of 0.1 and 0.2 call this, with sympy's trees. Only their text is trusted."""
    return _unpickled(_stored().stored_form(network), *rest)


def with_network(model: Model, network: Network) -> Model:
    """The model with another structure, whose numbers are judged as far as they are known."""
    return model if network is network_of(model) else _revalued(model, network, tables_of(model))


def with_dates_at(model: Model, time_of: Callable[[datetime.datetime], float]) -> Model:
    """The model with other times for the dates in its formulas, as when the clocks change."""
    network = network_of(model)
    dates = tuple((date, float(time_of(date))) for date, _ in network.dates)
    if dates == network.dates:
        return model
    text = _stored().stored_form(network) | {"dates": dates}
    return with_network(model, _stored().restored(**text))


def with_tables(model: Model, tables: Mapping[str, CovariateTable]) -> Model:
    """A copy with these tables for its covariates, and no others."""
    return _revalued(model, network_of(model), tables)


def _revalued(model: Model, network: Network, tables: Mapping[str, CovariateTable]) -> Model:
    valuation = Valuation(network, model._valuation.free, tables)
    valuation.check_own()
    return dataclasses.replace(model, _valuation=valuation)


def part_of(model: Model, network: Network) -> Model:
    """The model of one of its independent parts, with the same values."""
    whole = model._valuation
    free = tuple(name for name in whole.free if name in network.settable)
    tables = {x.name: whole.tables[x.name] for x in network.covariates if x.name in whole.tables}
    overrides = {name: x for name, x in model._overrides.items() if name in network.settable}
    return Model(Valuation(network, free, tables), overrides, model._max_events)


def limited(model: Model, max_events: int) -> Model:
    """The model with a limit on a path's events, which then holds for whoever simulates it."""
    network_of(model)
    limit = whole_number(max_events, "max_events")
    return model if limit == model._max_events else dataclasses.replace(model, _max_events=limit)


def with_fractional_starts(model: Model, free: Sequence[str]) -> Model:
    """A copy whose starts may lie between whole numbers where they depend on these names."""
    valuation = Valuation(network_of(model), tuple(free), tables_of(model))
    return dataclasses.replace(model, _valuation=valuation)


def network_of(model: Model) -> Network:
    """The structure behind a model, for the rest of the package."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model from rn_ssm.load or rn_ssm.parse, not {model!r}.")
    return model._valuation.network


def values_of(model: Model) -> Values:
    """The parameters, the fixed starts and the covariates' curves, not yet judged."""
    return model._values


def values_with(model: Model, changes: Mapping[str, Numeric]) -> Values:
    """`values_of`, with other numbers or arrays for some names, and for what depends on them."""
    return model._valuation.values({**model._overrides, **changes})


def tables_of(model: Model) -> Mapping[str, CovariateTable]:
    """The table of each covariate that has one."""
    return model._valuation.tables


def series_values_of(model: Model) -> SeriesValues:
    """The values that single series have, by name and then by `series.label_key`."""
    return model._series_values


def bind(model: Model) -> BoundModel:
    """The model ready to run. This is where its values are judged."""
    network_of(model)
    return model._bound


def binder(model: Model, names: Sequence[str]) -> Callable[[Sequence[float]], BoundModel]:
    """A quick `bind(model.with_params(...))`, as a function of these names' values in order."""
    valuation = model._valuation
    for name in names:
        valuation.network.require_settable(name)

    def bound(values: Sequence[float]) -> BoundModel:
        overrides = dict(model._overrides)
        overrides.update(zip(names, values, strict=True))
        return BoundModel(valuation, overrides, model._max_events)

    return bound
