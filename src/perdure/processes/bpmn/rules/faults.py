"""What a rule reports, how much it weighs, and the words for it."""

import re
from collections.abc import Callable, Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from perdure.processes.bpmn.document import Element, flag, id_of, tag
from perdure.processes.bpmn.rules.view import View


class Level(Enum):
    ERROR = auto()
    """The process has no meaning."""
    BREACH = auto()
    """Forbidden, but it can be run: an error where `View.strict`, and a warning elsewhere."""
    WARNING = auto()
    """Probably a mistake, or a fault in a part that is not run."""
    FORMALITY = auto()
    """Against the letter only: a warning where `View.strict`, and nothing elsewhere."""

    def __call__(self, element: Element, message: str) -> "Fault":
        return Fault(self, element, message)


class Fault(NamedTuple):
    level: Level
    element: Element
    message: str


Faults = Iterator[Fault]
Rule = Callable[[View], Faults]

error, breach, warning, formality = Level.ERROR, Level.BREACH, Level.WARNING, Level.FORMALITY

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
