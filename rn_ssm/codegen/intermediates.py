"""The parts of many formulas that are worth a cell of their own.

These are long sums, which become loops over their terms, and whatever those terms repeat.
"""

from collections.abc import Callable, Iterable, Iterator

import sympy as sp

from rn_ssm.model.arithmetic import is_difference

# A sum with more terms than this is a loop.
_MOST_TERMS = 4


def intermediates(
    trees: Iterable[sp.Expr], is_wanted: Callable[[sp.Basic], bool] = lambda tree: True
) -> list[dict[sp.Expr, tuple[sp.Expr, ...]]]:
    """Each with its terms, in levels of which each uses only those before it."""
    found: dict[sp.Expr, tuple[sp.Expr, ...]] = {}
    seen: dict[bool, set[sp.Basic]] = {False: set(), True: set()}

    def visit(tree: sp.Basic, is_in_sum: bool) -> None:
        if not tree.args:
            return
        if tree in seen[is_in_sum]:
            if is_in_sum:
                found.update(
                    (x, (x,)) for x in _own_values(tree) if x not in found and is_wanted(x)
                )
            return
        seen[is_in_sum].add(tree)
        # A difference stays in place, where its cancellation is watched for.
        is_long = tree.is_Add and len(tree.args) > _MOST_TERMS and not is_difference(tree)
        if is_long := is_long and is_wanted(tree):
            found[tree] = tree.args
        for part in tree.args:
            visit(part, is_in_sum or is_long)

    for tree in trees:
        visit(tree, False)

    depths: dict[sp.Basic, int] = {}

    def depth(tree: sp.Basic) -> int:
        if tree not in depths:
            depths[tree] = max(map(depth, tree.args), default=0) + (tree in found)
        return depths[tree]

    deepest = max(map(depth, found), default=0)
    return [{x: own for x, own in found.items() if depths[x] == i + 1} for i in range(deepest)]


def _own_values(tree: sp.Basic) -> Iterator[sp.Expr]:
    """The tree, unless it is a condition or a reciprocal, which are no values by themselves."""
    if isinstance(tree, sp.Expr) and not (tree.is_Pow and tree.exp.is_Number and tree.exp < 0):
        yield from [tree] if tree.args else []
    else:
        for part in tree.args:
            yield from _own_values(part)
