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
from rn_ssm.process.events import MOST_TRIGGERED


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

    The order is that of `after_events`.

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
    held = list(map(code.variable, map(with_state(parameters, network, before), conditions)))
    waiting = [code.variable(parameters(sp.false)) for _ in conditions]
    cells = dict(zip(network.variables, map(code.variable, after), strict=True))
    turns = code.variable(code.word(0))
    with code.loop() as go_on_if:
        scope = with_state(parameters, network, [cell[0] for cell in cells.values()])
        for condition, was, waits in zip(conditions, held, waiting, strict=True):
            waits[0] |= scope(condition) & ~was[0]
            was[0] = scope(condition)
        is_at_rest = all_of([~waits[0] for waits in waiting])
        go_on_if((code.bits(~is_at_rest) > 0) & (turns[0] < MOST_TRIGGERED * len(conditions)))
        turns[0] += 1
        has_fired = scope(sp.false)
        for event, waits in zip(network.triggers, waiting, strict=True):
            fires = waits[0] & ~has_fired
            has_fired |= fires
            waits[0] &= ~fires
            for name, formula in (change for change in event.changes if change[0] in cells):
                value = scope(formula.tree)
                if name in network.species:
                    value = code.call("rint", value)
                cells[name][0] = fires.choose(value, cells[name][0])
    state = [cell[0] for cell in cells.values()]
    checks = [is_at_rest]
    checks += [(x >= 0) & (x <= LARGEST_COUNT) for x in state[: len(network.species)]]
    reals = state[len(network.species) : len(network.reported)]
    checks += [code.call("fabs", z) < math.inf for z in reals]
    return state, all_of(checks)
