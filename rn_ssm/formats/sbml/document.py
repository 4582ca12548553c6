"""Opening an SBML document safely, and refusing what cannot be honoured."""

import re
from collections.abc import Iterator
from typing import Any, NoReturn
from xml.parsers import expat

import libsbml

from rn_ssm.errors import InputError

# libsbml recurses on both, and would overflow its stack.
MAX_NESTING = 200
MAX_MATH_ELEMENTS = 5000
MAX_ELEMENTS = 500_000

# Packages that change what the core means, whether or not the file says that they are required.
_SEMANTIC_PACKAGE = re.compile(
    r"sbml\.org/sbml/level3/\w+/(arrays|comp|distrib|dyn|multi|qual|spatial)/"
)
# Packages that only draw or group the model's parts.
_COSMETIC_PACKAGE = re.compile(r"(/|Package )(layout|render|groups)\b")
# Level 3 requires these, and level 2 gives each a default, which is then taken.
_MISSING_DEFAULT = re.compile(
    "required attribute '(constant|fast|reversible|boundaryCondition|hasOnlySubstanceUnits"
    "|exponent|scale|multiplier|initialValue|persistent|useValuesFromTriggerTime)' is missing",
    re.IGNORECASE,
)
# Faults in notes, annotations and labels, and lists that are empty or out of order.
_HARMLESS_ERRORS = {
    libsbml.DuplicateAnnotationNamespaces,
    libsbml.DuplicateMetaId,
    libsbml.EmptyListElement,
    libsbml.EmptyListInKineticLaw,
    libsbml.EmptyListInReaction,
    libsbml.EmptyListOfUnits,
    libsbml.EmptyUnitListElement,
    libsbml.IncorrectOrderInEvent,
    libsbml.IncorrectOrderInKineticLaw,
    libsbml.IncorrectOrderInModel,
    libsbml.IncorrectOrderInReaction,
    libsbml.InvalidMetaidSyntax,
    libsbml.InvalidNotesContent,
    libsbml.InvalidSBOTermSyntax,
    libsbml.MissingAnnotationNamespace,
    libsbml.MultipleAnnotations,
    libsbml.NotesContainsDOCTYPE,
    libsbml.NotesContainsXMLDecl,
    libsbml.NotesNotInXHTMLNamespace,
    libsbml.OnlyOneNotesElementAllowed,
    libsbml.SBMLNamespaceInAnnotation,
    libsbml.MissingSpeciesCompartment,  # see `_place_species`
    # These two concern packages, which `_Screen` has judged.
    libsbml.RequiredPackagePresent,
    libsbml.UnrequiredPackagePresent,
}
_EMPTY_LIST = re.compile(r"listOf\w+ cannot be empty")
_LONGEST_MESSAGE = 400


def open_document(text: str, source: str) -> Any:
    """A libsbml document that holds a model with no feature that we cannot honour."""
    # The text is already decoded, so the encoding that it declares no longer applies.
    declaration = re.match(r"[\ufeff\s]*(<\?xml[^>]*\?>)?", text)
    head = declaration[0] if declaration else ""
    text = '<?xml version="1.0" encoding="UTF-8"?>' + "\n" * head.count("\n") + text[len(head) :]
    _Screen(source).check(text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if _matters(error):
            raise InputError(
                f"{source}, line {error.getLine()}: is not valid SBML. {_cause_of(error)}"
            )
    model = document.getModel()
    if model is None or document.getLevel() < 2:
        raise InputError(f"{source}: holds no model in SBML level 2 or 3.")
    _place_species(model, source)
    refusal = next(_unsupported(model), None)
    if refusal is not None:
        element, what = refusal
        raise InputError(f"{source}, line {element.getLine()}: {what} cannot be honoured.")
    return document


def _place_species(model: Any, source: str) -> None:
    """A species that names no compartment is in the only one."""
    for species in model.getListOfSpecies():
        if species.isSetCompartment():
            continue
        if model.getNumCompartments() != 1:
            raise InputError(
                f"{source}, line {species.getLine()}: the species {species.getId()!r} lacks the "
                "attribute 'compartment'."
            )
        species.setCompartment(model.getCompartment(0).getId())


def _matters(error: Any) -> bool:
    """Whether one of libsbml's complaints could bear on what the model means."""
    if not (error.isError() or error.isFatal()):
        return False
    if error.getPackage() not in ("core", "") or error.getErrorId() in _HARMLESS_ERRORS:
        return False
    message = error.getMessage()
    return not any(x.search(message) for x in (_MISSING_DEFAULT, _COSMETIC_PACKAGE, _EMPTY_LIST))


def _cause_of(error: Any) -> str:
    """libsbml quotes the whole rule, then its reference, and only then says what it found."""
    rule, *found = re.split(r"\nReference:.*\n", error.getMessage())
    cause = "".join(found).strip() or rule
    return " ".join(cause.split())[:_LONGEST_MESSAGE]


class _Screen:
    """A first pass that expands no entity and fetches nothing, so that libsbml never has to."""

    def __init__(self, source: str) -> None:
        self._source = source
        self._depth = 0
        self._elements = 0
        self._math_began: int | None = None
        self._required_packages: set[str] = set()
        self._parser = expat.ParserCreate(namespace_separator=" ")
        self._parser.StartElementHandler = self._enter
        self._parser.EndElementHandler = self._leave
        self._parser.StartDoctypeDeclHandler = self._doctype

    def check(self, text: str) -> None:
        try:
            self._parser.Parse(text.encode(errors="replace"), True)
        except expat.ExpatError as error:
            problem = expat.ErrorString(error.code)
            raise InputError(
                f"{self._source}, line {error.lineno}: is not valid XML: {problem}."
            ) from None

    def _refuse(self, problem: str) -> NoReturn:
        raise InputError(f"{self._source}, line {self._parser.CurrentLineNumber}: {problem}.")

    def _doctype(self, *_: object) -> None:
        self._refuse("a DOCTYPE or an entity is not allowed")

    def _enter(self, name: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        self._elements += 1
        if name.endswith("MathML math"):
            self._math_began = self._elements
        if self._depth == 1:
            self._enter_root(name, attributes)
        else:
            self._check_packages([name, *attributes])
        if self._depth > MAX_NESTING or self._elements > MAX_ELEMENTS:
            self._refuse(
                f"has over {MAX_ELEMENTS:,} elements, or nests them over {MAX_NESTING} deep"
            )
        if self._math_began and self._elements - self._math_began > MAX_MATH_ELEMENTS:
            self._refuse(f"a formula has more than {MAX_MATH_ELEMENTS:,} parts")

    def _enter_root(self, name: str, attributes: dict[str, str]) -> None:
        if name.split()[-1] != "sbml":
            self._refuse("is XML, but not SBML")
        for key, value in attributes.items():
            is_required = key.endswith(" required") and value.strip() in ("true", "1")
            if is_required and not _COSMETIC_PACKAGE.search(key):
                self._required_packages.add(key.split()[0])

    def _check_packages(self, names: list[str]) -> None:
        """A package that is declared, but never used, changes nothing."""
        for name in names:
            namespace = name.rpartition(" ")[0]
            if namespace in self._required_packages or _SEMANTIC_PACKAGE.search(namespace):
                self._refuse(f"needs the SBML package {namespace}, which is unsupported")

    def _leave(self, name: str) -> None:
        self._depth -= 1
        if name.endswith("MathML math"):
            self._math_began = None


def _unsupported(model: Any) -> Iterator[tuple[Any, str]]:
    """Each element that has no counterpart in a reaction network, with words for it."""
    for constraint in model.getListOfConstraints():
        yield constraint, "a constraint"
    for rule in model.getListOfRules():
        if rule.isRate():
            yield rule, f"the rate rule for {rule.getVariable()!r}"
        elif rule.isAlgebraic():
            yield rule, "an algebraic rule"
    for each in (model, *model.getListOfSpecies()):
        if each.isSetConversionFactor():
            yield each, f"the conversion factor of {each.getId()!r}"
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield reaction, f"the fast reaction {reaction.getId()!r}"
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            yield reaction, f"the reaction {reaction.getId()!r}, with no kinetic law,"
    for event in model.getListOfEvents():
        if event.isSetDelay():
            yield event, f"the delay of the event {event.getId()!r}"
        if event.isSetPriority() and model.getNumEvents() > 1:
            yield event, f"the priority of the event {event.getId()!r}"
