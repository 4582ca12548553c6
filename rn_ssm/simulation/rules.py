"""A network's propensities and `when` events as vector code, for both simulators."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence

import sympy as sp

from rn_ssm.codegen.builder import Array, Code, Value
from rn_ssm.codegen.formulas import Formulas, LaneFormulas
from rn_ssm.model.domains import LARGEST_COUNT
from rn_ssm.model.expressions import symbol
from rn_ssm.model.functions import JUMPING
from rn_ssm.model.laws import Law
from rn_ssm.model.network import Network
from rn_ssm.process.events import MOST_TRIGGERED
from rn_ssm.process.sampler import total_address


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


def given(formulas: Formulas, values: Mapping[str, Value]) -> Formulas:
    return formulas.given((symbol(name), value) for name, value in values.items())


def all_of(flags: Sequence[Value]) -> Value:
    return functools.reduce(operator.and_, flags)


def total_of(scope: Formulas, law: Law, counts: Value, seeds: Value) -> Value:
    """In each lane, the sum of so many draws. The bits of its seed are all the chance it has."""
    code = scope.code
    rows = [code.reals(code.width) for _ in range(5)]
    for row, value in zip(rows, [seeds, counts, *map(scope, law.arguments), 0, 0], strict=False):
        row.store(0, code.real(value))
    total = code.reals(code.width)
    total.store(0, code.real(0))
    waiting = code.variable(code.bits(counts > 0))
    with code.loop() as go_on_if, code.lanes(1):
        go_on_if(~waiting[0].equals(0))
        lane = Value(code, code.ir.ctpop((~waiting[0] & (waiting[0] - 1)).raw))
        waiting[0] &= waiting[0] - 1
        seed, *numbers = (row[lane] for row in rows)
        family = code.word(law.record.code)
        total[lane] = code.call_compiled(total_address(), family, seed.reinterpret(), *numbers)
    return total.load(0)


def trigger_scope(code: Code, network: Network, theta: Array, own: Mapping[str, Value]) -> Formulas:
    """The parameters of the `when` events. Those in `own` differ between paths."""
    return given(LaneFormulas.of_parameters(code, network, theta, network.trigger_names), own)


def after_triggers(
    parameters: Formulas,
    network: Network,
    before: Mapping[str, Value],
    after: Mapping[str, Value],
    new_seed: Callable[[], Value],
) -> tuple[dict[str, Value], Value]:
    """Apply each `when` event whose condition has become true, and any that those set off.

    The order is that of `after_events`.

    Args:
        parameters: A scope with everything but the state.
        network: It has at least one `when` event.
        before: The variables before the last change, or at least the `trigger_variables`.
        after: The variables after it.
        new_seed: Gives a random number for each lane. It is called once, if an event draws.

    Returns:
        The new variables, and a flag for whether the events came to rest on a valid state.
    """
    code = parameters.code
    conditions = [event.trigger.tree for event in network.triggers]
    held = list(map(code.variable, map(given(parameters, before), conditions)))
    waiting = [code.variable(parameters(sp.false)) for _ in conditions]
    cells = {name: code.variable(value) for name, value in after.items()}
    turns = code.variable(code.word(0))
    seed = new_seed() if any(each.draws for each in network.triggers) else None
    # Each draw takes the next bits, and only in the lanes that fire.
    seeds = code.variable(code.real(0) if seed is None else seed)
    with code.loop() as go_on_if:
        scope = given(parameters, {name: cell[0] for name, cell in cells.items()})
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
                if law := event.draws.get(name):
                    seeds[0] = fires.choose((seeds[0].reinterpret() + 1).reinterpret(), seeds[0])
                    value = total_of(scope, law, fires.choose(1, 0), seeds[0])
                else:
                    value = scope(formula.tree)
                if name in network.species:
                    value = code.call("rint", value)
                cells[name][0] = fires.choose(value, cells[name][0])
    state = {name: cell[0] for name, cell in cells.items()}
    checks = [is_at_rest]
    for name, x in state.items():
        is_species = network.position[name] < len(network.species)
        checks.append(
            (x >= 0) & (x <= LARGEST_COUNT) if is_species else code.call("fabs", x) < math.inf
        )
    return state, all_of(checks)
