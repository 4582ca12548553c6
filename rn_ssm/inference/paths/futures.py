"""Paths that go on from given states under each scenario, with the same random numbers."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from rn_ssm.arrays import Floats
from rn_ssm.errors import InputError
from rn_ssm.formats.reader import parse_scenario
from rn_ssm.model.bound import BoundModel
from rn_ssm.model.columns import with_own_counters
from rn_ssm.model.expressions import evaluator
from rn_ssm.model.instants import earliest, slack
from rn_ssm.model.model import Model, bind, network_of, tables_of, with_network, with_tables
from rn_ssm.model.parts import Event
from rn_ssm.process.events import after_events, events_between
from rn_ssm.process.starts import draw_starts
from rn_ssm.simulation.paths import advance_by_keys

BASELINE = "baseline"
# A stretch between two events takes fewer keys than this.
_KEYS_PER_LEG = 2**32


def scenario_models(model: Model, scenarios: Any, fork: float) -> dict[Any, Model]:
    """The user's model under each scenario from this time on, with a counter for each column."""
    texts: dict[Any, Any] = {None: ""}
    if scenarios is not None:
        if not (isinstance(scenarios, Mapping) and scenarios):
            raise InputError("scenarios must map names to lines, as in {'cut': 'beta = beta / 2'}.")
        texts = {str(name): text or "" for name, text in scenarios.items()}
        if all(texts.values()):
            texts = {BASELINE: ""} | texts
    models = {}
    for name, text in texts.items():
        if not isinstance(text, str):
            raise InputError(f"Scenario {name!r} must be the text of model lines, not {text!r}.")
        own = parse_scenario(model, text, _source(name), fork) if text.strip() else model
        if network_of(own).dwells != network_of(model).dwells:
            raise InputError(f"{_source(name)}: it cannot add a dwell time. Put that in the model.")
        models[name] = with_own_counters(own, {x: x for x in own.observed})
    return models


def _source(name: Any) -> str:
    return f"scenario {name!r}"


def as_in(scenario: Model, model: Model) -> Model:
    """The scenario with the values and covariates of one series at one draw."""
    tables = {**tables_of(scenario), **tables_of(model)}
    return with_network(with_tables(model, tables), network_of(scenario))


def with_tallies(model: Model, is_paired: bool = False) -> Model:
    """It adds up the firings of every reaction that has a name."""
    network = network_of(model)
    names = tuple(each.name for each in network.reactions if each.name)
    return with_network(model, dataclasses.replace(network, tallied=names, is_paired=is_paired))


def futures(
    past: BoundModel, states: Floats, models: Mapping[Any, Model], times: Floats, key: int
) -> dict[Any, Floats]:
    """For each scenario, the states at `times`, over (path, time, its variable).

    Args:
        past: The model whose states these are.
        states: Those at times[0], with any memory.
        models: With tallies.
        times: Rising.
        key: The seed.
    """
    bounds = {name: bind(model) for name, model in models.items()}
    # All pause at the events of any, so that they take the same steps with the same keys.
    events = {time for bound in bounds.values() for time, _ in _scheduled(bound)}
    cuts = times[:1].tolist()
    for time in sorted(events):
        nearest = times[np.abs(times - time).argmin()]
        time = nearest if abs(time - nearest) <= 4 * slack(time) else time
        cuts += [time] if cuts[-1] + 4 * slack(time) < time < times[-1] else []
    stops = np.union1d(times, cuts)
    found = {}
    for name, bound in bounds.items():
        width = len(bound.network.variables)
        before, now = _taken_over(past, states, bound, times[0], _source(name), key)
        parts = [before[:, None]]
        for leg, (begin, end) in enumerate(itertools.pairwise([*cuts, times[-1]]), start=1):
            grid = stops[(begin <= stops) & (stops <= end)]
            keys = itertools.count(key + leg * _KEYS_PER_LEG)
            # Only a single interval hands back the memory of dwell times.
            for own in (
                itertools.pairwise(grid) if bound.network.dwells else [grid][: len(grid) - 1]
            ):
                moved = advance_by_keys(bound, now, np.array(own), keys)
                now = moved[:, -1].copy()
                parts.append(moved[..., :width])
        found[name] = np.concatenate(parts, axis=1)[:, stops.searchsorted(times)]
    return found


def _scheduled(bound: BoundModel) -> list[tuple[float, Event]]:
    """With those that change only parameters."""
    timed = (each for each in bound.network.events if each.timed and not each.is_at_rows)
    return [(float(evaluator(each.trigger.tree)(bound.values)), each) for each in timed]


def by_name(source: BoundModel, states: Floats, target: BoundModel, others: Floats) -> Floats:
    """The target's variables, from the source's states where those have them."""
    found = others.copy()
    for name in target.network.position.keys() & source.network.position.keys():
        found[..., target.network.position[name]] = states[..., source.network.position[name]]
    return found


def _taken_over(
    past: BoundModel, states: Floats, bound: BoundModel, fork: float, source: str, key: int
) -> tuple[Floats, Floats]:
    """The states in a scenario's own variables; and with memory, after its events at the fork."""
    rng = np.random.default_rng(key)
    own = [(x, event) for x, event in _scheduled(bound) if event.where.startswith(source)]
    for time, event in own:
        if time < earliest(fork):
            raise InputError(
                f"{event.where}: time {time:g} is before the last row, at {fork:g}, and scenarios "
                "share their past. To ask what might have been, leave out the later rows."
            )
    network = bound.network
    fresh = draw_starts(bound, len(states), rng)
    # A parameter that has become part of the state has had the model's own changes.
    new = set(network.reported).difference(network.species, past.network.reported)
    for time, events in events_between(bound, -np.inf, fork) if new else ():
        for event in (x for x in events if not x.where.startswith(source)):
            changes = tuple(change for change in event.changes if change[0] in new)
            fresh = after_events(bound, fresh, time, [event._replace(changes=changes)], rng)
    at_fork = [event for time, event in own if earliest(time) <= fork]
    before = by_name(past, states, bound, fresh)
    moved = after_events(bound, before, fork, at_fork, rng)
    return before, np.hstack([moved, states[:, len(past.network.variables) :]])
