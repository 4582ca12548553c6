"""The features of a model that a method must honour, or else refuse by name."""

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from rn_ssm.model.expressions import names_in
from rn_ssm.model.network import Network


class Feature(NamedTuple):
    """`words` describe it in a refusal. `lines` gives the places where a network has it."""

    words: str
    lines: Callable[[Network], Iterable[str]]


def _incidence(network: Network) -> Iterable[str]:
    for observation in network.observations:
        if not names_in(*observation.law.arguments).isdisjoint(network.counters):
            yield observation.where


def _varying_rates(network: Network) -> Iterable[str]:
    return (each.where for each in network.reactions if "time" in names_in(each.rate.tree))


def _doses(network: Network) -> Iterable[str]:
    return (each.where for each in network.timed_events if network.changes_state(each))


def _noisy_reactions(network: Network) -> Iterable[str]:
    return (each.where for each in network.reactions if each.noise)


def _extra_columns(network: Network, censored: bool) -> Iterable[str]:
    extras = network.observations[len(network.own_observations) :]
    return (each.where for each in extras if bool(each.law.censoring) == censored)


# The keys are public: a filter lists those that it honours.
FEATURES = {
    "varying rates": Feature("a rate that depends on time", _varying_rates),
    "timed events": Feature("a timed event that changes counts", _doses),
    "when events": Feature(
        "an event that the counts trigger", lambda network: (x.where for x in network.triggers)
    ),
    "incidence": Feature("observed firings of a reaction", _incidence),
    "step": Feature("a step", lambda x: [x.place_of("step")] if x.step else []),
    "covariates": Feature("a covariate", lambda network: (x.where for x in network.covariates)),
    "replicates": Feature("replicate readings", functools.partial(_extra_columns, censored=False)),
    "censored cells": Feature("censored cells", functools.partial(_extra_columns, censored=True)),
    "stationary start": Feature(
        "a stationary start", lambda x: [x.place_of("start")] if x.is_stationary else []
    ),
    "bursts": Feature("a burst", lambda network: (x.where for x in network.reactions if x.bursts)),
    "dwell times": Feature(
        "a dwell time", lambda network: (x.where for x in network.reactions if x.dwell)
    ),
    "random events": Feature(
        "an event that draws", lambda network: (x.where for x in network.events if x.draws)
    ),
    "gamma noise": Feature("a rate with GammaNoise", _noisy_reactions),
    "hidden reals": Feature(
        "a hidden real variable, or a parameter that an event makes part of the state",
        lambda network: (x.where for x in network.reals),
    ),
}


@functools.lru_cache(maxsize=128)
def features_of(network: Network) -> frozenset[str]:
    """The names of the features that a network has."""
    return frozenset(name for name, feature in FEATURES.items() if any(feature.lines(network)))
