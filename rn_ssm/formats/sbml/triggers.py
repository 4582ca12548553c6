"""Sorting events by what their triggers depend on, which decides the lines that they become."""

from rn_ssm.errors import InputError
from rn_ssm.formats.rn.inventory import LIMITS
from rn_ssm.formats.rn.lines import located
from rn_ssm.formats.sbml.count_events import count_effects
from rn_ssm.formats.sbml.events import Effect, Event, read_event
from rn_ssm.formats.sbml.moving_events import moving_firings, timetable_members
from rn_ssm.formats.sbml.reactions import OneWay
from rn_ssm.formats.sbml.symbols import Symbols
from rn_ssm.formats.sbml.terms import CLOCK, names_of
from rn_ssm.formats.sbml.timed_events import opening_firing, timed_effects, timed_firings


def event_effects(symbols: Symbols, reactions: list[OneWay]) -> list[Effect]:
    """The `at` and `when` lines of all the model's events."""
    _check_limit(symbols, "events", symbols.model.getNumEvents())
    events = []
    for element in symbols.model.getListOfEvents():
        with symbols.inside(element, "event"):
            event = read_event(symbols, element)
        if event is not None:
            events.append(event)
    set_by_events = {name for event in events for name in event.values}
    random = _random_names(symbols, events)
    scheduled = {CLOCK.head} | (set_by_events - random)

    counted = [x for x in events if not random.isdisjoint(names_of(x.trigger))]
    _check_limit(symbols, "'when' events", len({event.trigger for event in counted}))
    for event in counted:
        _refuse_mixed_trigger(event, random, scheduled)
    timed = [x for x in events if random.isdisjoint(names_of(x.trigger))]
    moving = [x for x in timed if not set_by_events.isdisjoint(names_of(x.trigger))]
    members, names = timetable_members(moving, timed)

    firings = []
    for event in events:
        if event in counted:
            if event.fires_at_start:
                firings.append(opening_firing(event))
        elif event not in members:
            with located(event.where):
                firings += timed_firings(symbols, event)
    if members:
        firings += moving_firings(symbols, members, names)
    steps = [*(set(reaction.change()) for reaction in reactions), set_by_events]
    return [*timed_effects(symbols, firings), *count_effects(counted, steps)]


def _check_limit(symbols: Symbols, what: str, size: int) -> None:
    """The model would be refused in the end, but events are compared in pairs before that."""
    if size > LIMITS[what]:
        raise InputError(f"{symbols.source}: has {size:,} {what}; the limit is {LIMITS[what]:,}.")


def _random_names(symbols: Symbols, events: list[Event]) -> set[str]:
    """The species, and the parameters that events make depend on them."""
    random = {symbols.name(key) for key in symbols.species if symbols.is_species(key)}
    while True:
        found = {
            name
            for event in events
            for name, value in event.values.items()
            if not random.isdisjoint(names_of(value) | names_of(event.trigger))
        }
        if found <= random:
            return random
        random |= found


def _refuse_mixed_trigger(event: Event, random: set[str], scheduled: set[str]) -> None:
    names = names_of(event.trigger)
    if names.isdisjoint(scheduled):
        return
    clock = "the time"
    if CLOCK.head not in names:
        clock = f"{min(names & scheduled)!r}, which changes at set times,"
    raise InputError(
        f"{event.where}: a trigger that uses both {clock} and {min(names & random)!r}, which is "
        "or depends on a count, cannot be honoured."
    )
