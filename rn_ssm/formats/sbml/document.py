"""Opening an SBML document safely, and refusing what cannot be honoured."""

import re
from typing import Any
from xml.parsers import expat

import libsbml

from rn_ssm.errors import InputError

# libsbml recurses on both, and would overflow its stack.
MAX_NESTING = 200
MAX_MATH_ELEMENTS = 5000
MAX_ELEMENTS = 500_000


def open_document(text: str, source: str) -> Any:
    # The text is already decoded, so the encoding that it declares no longer applies.
    declaration = re.match(r"[\ufeff\s]*(<\?xml[^>]*\?>)?", text)
    head = declaration[0] if declaration else ""
    text = '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * head.count("\n") + text[len(head) :]
    _screen(text, source)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            problem = " ".join(error.getMessage().split())
            raise InputError(
                f"{source}, line {error.getLine()}: is not valid SBML. {problem[:400]}"
            )
    if document.getModel() is None or document.getLevel() < 2:
        raise InputError(f"{source}: holds no model in SBML level 2 or 3.")
    for element, what in _unsupported(document.getModel()):
        raise InputError(f"{source}, line {element.getLine()}: {what} cannot be honoured.")
    return document


def _screen(text: str, source: str) -> None:
    """A first pass that expands no entity and fetches nothing, so that libsbml never has to."""
    parser = expat.ParserCreate(namespace_separator=" ")
    depth = elements = 0
    math_began: int | None = None

    def refuse(problem: str) -> None:
        raise InputError(f"{source}, line {parser.CurrentLineNumber}: {problem}.")

    def enter(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth, elements, math_began
        depth, elements = depth + 1, elements + 1
        math_began = elements if name.endswith("MathML math") else math_began
        if depth == 1:
            if name.split()[-1] != "sbml":
                refuse("is XML, but not SBML")
            for key, value in attributes.items():
                if key.endswith(" required") and value in ("true", "1"):
                    refuse(f"needs the SBML package {key.split()[0]}, which is unsupported")
        if depth > MAX_NESTING or elements > MAX_ELEMENTS:
            refuse(f"has over {MAX_ELEMENTS:,} elements, or nests them over {MAX_NESTING} deep")
        if math_began and elements - math_began > MAX_MATH_ELEMENTS:
            refuse(f"a formula has more than {MAX_MATH_ELEMENTS:,} parts")

    def leave(name: str) -> None:
        nonlocal depth, math_began
        depth, math_began = depth - 1, None if name.endswith("MathML math") else math_began

    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    parser.StartDoctypeDeclHandler = lambda *_: refuse("a DOCTYPE or an entity is not allowed")
    try:
        parser.Parse(text.encode(errors="replace"), True)
    except expat.ExpatError as error:
        problem = expat.ErrorString(error.code)
        raise InputError(f"{source}, line {error.lineno}: is not valid XML: {problem}.") from None


def _unsupported(model: Any) -> list[tuple[Any, str]]:
    found = [(each, "a constraint") for each in model.getListOfConstraints()]
    for rule in model.getListOfRules():
        if rule.isRate():
            found.append((rule, f"the rate rule for {rule.getVariable()!r}"))
        elif rule.isAlgebraic():
            found.append((rule, "an algebraic rule"))
    for each in (model, *model.getListOfSpecies()):
        if each.isSetConversionFactor():
            found.append((each, f"the conversion factor of {each.getId()!r}"))
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            found.append((reaction, f"the fast reaction {reaction.getId()!r}"))
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            found.append((reaction, f"the reaction {reaction.getId()!r}, with no kinetic law,"))
    for event in model.getListOfEvents():
        if event.isSetDelay():
            found.append((event, f"the delay of the event {event.getId()!r}"))
        if event.isSetPriority() and model.getNumEvents() > 1:
            found.append((event, f"the priority of the event {event.getId()!r}"))
    return found
