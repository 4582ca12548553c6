"""A model as Markdown with LaTeX, for notebooks. Users' names are always set as text."""

import re
from collections.abc import Iterable

import sympy as sp
from sympy.printing.latex import LatexPrinter

from rn_ssm.model.expressions import Values
from rn_ssm.model.functions import Branches, Ceil, Drawn, Earliest, Floor, Group, Lookup, Opaque
from rn_ssm.model.laws import Law
from rn_ssm.model.network import Network
from rn_ssm.model.parts import Side

_MOST_LINES = 40


def typeset(network: Network, values: Values) -> str:
    math = _Printer({"mul_symbol": r"\,"}).doprint
    reactions = [
        f"{_text(each.name or '')} & {_side(each.reactants)} \\to "
        f"{_side(each.products, each.bursts)} & "
        + (_text("after ") + _law(each.dwell) if each.dwell else math(each.propensity))
        + f" {_text(each.noise or '')}"
        for each in network.reactions[:_MOST_LINES]
    ]
    events = [
        f"{_text('at' if each.timed else 'when')} & {math(each.trigger.tree)} & "
        + r",\ ".join(f"{_text(name)} \\gets {math(value.tree)}" for name, value in each.changes)
        for each in network.events[:_MOST_LINES]
    ]
    laws = [(name, law) for name, law, _ in network.draws]
    laws += [(", ".join(columns), law) for columns, law, _ in network.own_observations]
    draws = [f"{_text(name)} & \\sim {_law(law)} &" for name, law in laws[:_MOST_LINES]]
    draws += [
        f"{_text(x.name)} & \\sim {_text(x.text or '')} &" for x in network.noises + network.drifts
    ]
    rows = r" \\ ".join([*reactions, *events, *draws])
    curves = {each.name for each in network.covariates}
    numbers = [f"`{name} = {value:g}`" for name, value in values.items() if name not in curves]
    hidden = any(len(each) > _MOST_LINES for each in (network.reactions, network.events, laws))
    more = " … `print` shows the whole model." if hidden or len(numbers) > _MOST_LINES else ""
    table = f"$$\\begin{{array}}{{lll}} {rows} \\end{{array}}$$"
    return f"{table}\n\n{', '.join(numbers[:_MOST_LINES])}{more}"


def _text(name: str) -> str:
    """Letters and digits go in text mode; any other character goes by its code point."""

    def piece(match: re.Match[str]) -> str:
        if match[1]:
            return f"\\text{{{match[1]}}}"
        return r"\_" if match[0] == "_" else f'\\char"{ord(match[0]):X}{{}}'

    return re.sub(r"((?:[^\W_]|[ ,.-])+)|.", piece, name, flags=re.DOTALL)


def _side(side: Side, bursts: Iterable[tuple[str, Law]] = ()) -> str:
    terms = [_text(name) if n == 1 else f"{n}\\,{_text(name)}" for name, n in side if n]
    terms += [f"{_law(law)}\\,{_text(name)}" for name, law in bursts]
    return " + ".join(terms) or r"\emptyset"


def _law(law: Law) -> str:
    arguments = map(_Printer({"mul_symbol": r"\,"}).doprint, law.arguments)
    return f"{_text(law.family)}({', '.join(arguments)})"


class _Printer(LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return f"{{{_text(symbol.name)}}}"

    def _print_Float(self, number: sp.Float) -> str:
        digits, _, exponent = f"{float(number):g}".partition("e")
        return f"{digits} \\times 10^{{{int(exponent)}}}" if exponent else digits

    def _print_Function(self, call: sp.Function, exp: str | None = None) -> str:
        if isinstance(call, Branches):
            return self._print(call.choice)
        if isinstance(call, Drawn):
            return _law(Law.of(call))
        if isinstance(call, Floor):
            return self._print_floor(call, exp)
        if isinstance(call, Ceil):
            return self._print_ceiling(call, exp)
        if isinstance(call, Earliest | Lookup):
            return self._print(call.args[0]) + (f"^{{{exp}}}" if exp else "")
        if not isinstance(call, Opaque):
            return super()._print_Function(call, exp)
        inner = ", ".join(map(self._print, call.args))
        if not isinstance(call, Group):
            inner = f"{_text(type(call).__name__.lower())}({inner})"
        elif exp or call.args[0].is_Add or call.args[0].could_extract_minus_sign():
            inner = f"\\left({inner}\\right)"
        return f"{inner}^{{{exp}}}" if exp else inner
