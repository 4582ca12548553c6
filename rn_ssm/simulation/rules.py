"""A network's propensities and `when` events as vector code, for both simulators."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import sympy as sp

from rn_ssm.codegen.builder import Value
from rn_ssm.codegen.formulas import Formulas, LaneFormulas
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.model.expressions import symbol
from rn_ssm.model.functions import JUMPING
from rn_ssm.model.network import Network


def product(
    formulas: Formulas, factors: Sequence[sp.Expr], is_constant: Callable[[sp.Basic], bool]
) -> Value:
    """A propensity from its factors. The constant ones go together, so LLVM lifts them out."""
    constant, varying = sp.sift(factors, is_constant, binary=True)
    if isinstance(formulas, LaneFormulas) and _could_cancel(sp.Mul(*factors, evaluate=False)):
        formulas = formulas.with_exact_powers()
    return formulas(sp.Mul(*constant)) * formulas(sp.Mul(*varying, evaluate=False))


def _could_cancel(h: sp.Expr) -> bool:
    """Whether the last bit of a power could decide a sign or a branch, as in 100 − X^n."""
    powers = [power for power in h.atoms(sp.Pow) if not power.exp.is_Integer]
    if not powers:
        return False
    terms = (term for each in h.atoms(sp.Add) if each.has(*powers) for term in each.args)
    branches = h.atoms(sp.core.relational.Relational, *JUMPING)
    return any(x.has(*powers) for x in branches) or any(x.could_extract_minus_sign() for x in terms)


def guarded(
    formulas: Formulas, needs: Mapping[str, int], cancellations: Sequence[sp.Basic], h: Value
) -> Value:
    """h, or 0 where a count is below what the reaction needs, or h is only rounding error."""
    for test in cancellations:
        h = formulas(test).choose(0, h)
    for name, least in needs.items():
        h = (formulas(symbol(name)) >= least).choose(h, 0)
    return h


def with_state(formulas: Formulas, network: Network, state: Sequence[Value]) -> Formulas:
    return formulas.given(zip(map(symbol, network.variables), state, strict=True))


def all_of(flags: Sequence[Value]) -> Value:
    return functools.reduce(operator.and_, flags)


def after_triggers(
    parameters: Formulas, network: Network, before: Sequence[Value], after: Sequence[Value]
) -> tuple[list[Value], Value]:
    """Apply each `when` event whose condition has become true, and any that those set off.

    Args:
        parameters: A scope with everything but the state.
        network: It has at least one `when` event.
        before: The variables before the last change.
        after: The variables after it.

    Returns:
        The new variables, and a flag for whether the events came to rest on a valid state.
    """
    code = parameters.code
    conditions = [event.trigger.tree for event in network.triggers]
    held = list(map(with_state(parameters, network, before), conditions))
    state = list(after)
    for _ in network.triggers:
        scope = with_state(parameters, network, state)
        for i, event in enumerate(network.triggers):
            holds = scope(conditions[i])
            for name, formula in event.changes:
                value = scope(formula.tree)
                if name in network.species:
                    value = code.call("rint", value)
                slot = network.variables.index(name)
                state[slot] = (holds & ~held[i]).choose(value, state[slot])
            held[i] = holds
    scope = with_state(parameters, network, state)
    checks = [was | ~scope(condition) for was, condition in zip(held, conditions, strict=True)]
    checks += [(x >= 0) & (x <= LARGEST_COUNT) for x in state[: len(network.species)]]
    reals = state[len(network.species) : len(network.reported)]
    checks += [code.call("fabs", z) < math.inf for z in reals]
    return state, all_of(checks)
