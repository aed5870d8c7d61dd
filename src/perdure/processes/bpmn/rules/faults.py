"""What a rule reports, how much it weighs, and the words for it."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

from perdure.processes.bpmn.document import Element, flag, id_of, tag
from perdure.processes.bpmn.rules.view import View

Severity = Literal["error", "warning"] | None


class Level(NamedTuple):
    """A fault's severity, by what its process claims to be. Calling one makes a fault."""

    standard: Severity
    """Executable, and made for no engine in particular."""
    engine: Severity
    """Executable, and made for an engine that allows more than the standard does."""
    drawing: Severity
    guessable: bool = True

    def __call__(self, element: Element, message: str) -> "Fault":
        return Fault(self, element, message)


class Fault(NamedTuple):
    level: Level
    element: Element
    message: str


Faults = Iterator[Fault]
Rule = Callable[[View], Faults]

error = Level("error", "error", "error", guessable=False)
"""The process has no meaning."""
gap = Level("error", "error", "error")
"""Something is left out that only a dry run can do without."""
invalid = Level("error", "error", "warning")
"""It could be run somehow, but the engines refuse it too."""
breach = Level("error", "warning", "warning")
"""The standard forbids it, but it can be run."""
technicality = Level("error", None, None)
"""The standard forbids it, but it makes no difference to a run."""
warning = Level("warning", "warning", "warning")
"""Probably a mistake, or a fault in a part that is not run."""
formality = Level("warning", None, None)
"""Against the letter of the standard, as many real files are."""

LONGEST_QUOTE = 80
_WORDS = {
    "subProcess": "sub-process",
    "adHocSubProcess": "ad-hoc sub-process",
    "eventBasedGateway": "event-based gateway",
    "ioSpecification": "ioSpecification",
    "ioBinding": "ioBinding",
    "multiInstanceLoopCharacteristics": "multi-instance marker",
    "standardLoopCharacteristics": "standard loop",
    "participantMultiplicity": "participant's multiplicity",
}


def words(name: str) -> str:
    return _WORDS.get(name) or re.sub("(?=[A-Z])", " ", name[:LONGEST_QUOTE]).lower()


def kind(element: Element | None) -> str:
    if element is not None and tag(element) == "subProcess" and flag(element, "triggeredByEvent"):
        return "event sub-process"
    return words(tag(element))


def a(noun: str) -> str:
    return f"an {noun}" if noun.startswith(("a", "e", "i", "o")) else f"a {noun}"


def quoted(value: str) -> str:
    value = " ".join(value[: LONGEST_QUOTE + 1].split())
    return f"`{value[:LONGEST_QUOTE]}{'...' if len(value) > LONGEST_QUOTE else ''}`"


def the(element: Element | None) -> str:
    return f"the {kind(element)} {quoted(id_of(element))}" if id_of(element) else a(kind(element))


def listed(items: Iterable[str], last: str = "or") -> str:
    *others, final = items
    return f"{', '.join(others)} {last} {final}" if others else final
