"""For iterated block filtering, a model in which each block has its own copy of a free value."""

import dataclasses
import functools
import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import sympy as sp

from rn_ssm.arrays import Ints
from rn_ssm.model.arithmetic import replaced
from rn_ssm.model.expressions import Expression, names_in, symbol
from rn_ssm.model.model import Model, network_of, values_of, with_network
from rn_ssm.model.parts import Assignment


class Copy(NamedTuple):
    """The name under which one block reads the free value at this position."""

    name: str
    free: int
    block: int


def with_copies(model: Model, free: Sequence[str], blocks: Ints) -> tuple[Model, list[Copy]]:
    """The same model, with a copy for each block of all that depends on the free names.

    Args:
        model: That of one series.
        free: Parameters, or variables for their starts. Those have only their own block.
        blocks: The block of each variable.
    """
    network = network_of(model)
    moved = network.dependents(free).intersection(network.parameters)
    block_of = dict(zip(network.variables, blocks.tolist(), strict=True))
    definitions = dict(network.definitions)
    # Networks that print alike share their kernels, so the text tells these blocks from others.
    layout = hashlib.sha256(blocks.tobytes()).hexdigest()
    copies: dict[tuple[str, int], Assignment] = {}

    def copied(name: str, block: int) -> sp.Symbol:
        if (name, block) not in copies:
            tree = (
                sp.Float(float(values_of(model)[name]))
                if name in free
                else own(definitions[name], block)
            )
            copies[name, block] = Assignment(f"{name} in {block}", Expression(tree, layout), "")
        return symbol(copies[name, block].name)

    def own(tree: Any, block: int) -> Any:
        return replaced(tree, {symbol(x): copied(x, block) for x in sorted(names_in(tree) & moved)})

    def block_in(names: Any) -> int:
        return min((block_of[x] for x in list(names)[:1] if x in block_of), default=0)

    def within(record: Any, field: str, names: Any) -> Any:
        """The record, with the trees in this field as the block of these variables reads them."""
        block = block_in(names)
        value = getattr(record, field)
        if isinstance(value, sp.Basic):
            return record._replace(**{field: own(value, block)})
        if isinstance(value, Expression):
            return record._replace(**{field: value._replace(tree=own(value.tree, block))})
        arguments = tuple(own(tree, block) for tree in value.arguments)
        return record._replace(**{field: value._replace(arguments=arguments)})

    def variables_in(*trees: sp.Basic) -> list[str]:
        return sorted(names_in(*trees) & block_of.keys())

    pairs = list(zip(network.reactions, network.touched, strict=True))
    users = {reaction.noise: change for reaction, change in pairs}
    reals = list(network.reals)
    for field in ("mean", "rate", "sd"):
        reals = [within(each, field, [each.name]) for each in reals]
    fields: dict[str, Any] = {
        "reactions": [
            within(reaction, "rate", change).with_arguments(
                functools.partial(own, block=block_in(change))
            )
            for reaction, change in pairs
        ],
        "observations": [
            within(x, "law", variables_in(*x.law.arguments)) for x in network.observations
        ],
        "noises": [within(each, "sigma", users.get(each.name, ())) for each in network.noises],
        "reals": reals,
        "draws": [within(x, "law", [x.name]) if x.name in block_of else x for x in network.draws],
        "events": [
            (
                each if each.timed else within(each, "trigger", variables_in(each.trigger.tree))
            )._replace(
                changes=tuple(
                    within(Assignment(name, value, ""), "value", [name])[:2]
                    if name in block_of
                    else (name, value)
                    for name, value in each.changes
                )
            )
            for each in network.events
        ],
    }
    assignments = [
        within(x, "value", [x.name]) if x.name in block_of else x for x in network.assignments
    ]
    is_start = [each.name in block_of for each in assignments]
    # Each copy was made after those that it uses, and only starts use copies.
    parameters = [each for each, start in zip(assignments, is_start, strict=True) if not start]
    starts = [each for each, start in zip(assignments, is_start, strict=True) if start]
    fields["assignments"] = [*parameters, *copies.values(), *starts]
    fields = {x: tuple(own) for x, own in fields.items()}
    changed = dataclasses.replace(network, **fields)
    found = [Copy(x.name, free.index(name), b) for (name, b), x in copies.items() if name in free]
    found += [Copy(name, i, block_of[name]) for i, name in enumerate(free) if name in block_of]
    return with_network(model, changed), sorted(found, key=lambda each: each.block)
