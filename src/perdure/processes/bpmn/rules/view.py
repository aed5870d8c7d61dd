"""A document as the rules see it. Many elements may ask about one, so answers are remembered."""

from collections import Counter
from functools import cache

from perdure.processes.bpmn.document import (
    FLOW_NODES,
    SUB_PROCESSES,
    Document,
    Element,
    children,
    flag,
    id_of,
    tag,
    text,
)

ARTIFACTS = frozenset({"association", "group", "textAnnotation"})
CHOREOGRAPHY_ACTIVITIES = frozenset({"choreographyTask", "subChoreography", "callChoreography"})
SCOPES = SUB_PROCESSES | {"process"}
GLOBAL_TASKS = frozenset(
    {
        "globalTask",
        "globalUserTask",
        "globalManualTask",
        "globalScriptTask",
        "globalBusinessRuleTask",
    }
)
DATA = frozenset(
    {
        "dataObject",
        "dataObjectReference",
        "dataStore",
        "dataStoreReference",
        "property",
        "dataInput",
        "dataOutput",
        "inputDataItem",
        "outputDataItem",
    }
)

# Engines that run more than the standard allows, and the modellers that draw for them.
_ENGINES = (
    "camunda",
    "zeebe",
    "spiffworkflow",
    "bpmn.io",
    "bpmn-js",
    "activiti.org",
    "flowable",
    "operaton",
)


class View:
    def __init__(self, document: Document) -> None:
        self.root = document.root
        self.elements = document.elements
        self.by_id = document.by_id
        self.line = document.line
        self.problem = document.problem
        self.incoming = document.incoming
        self.outgoing = document.outgoing
        self.process_of = document.process_of
        self.all = cache(document.all)
        self.definitions = cache(document.definitions)
        self.children = cache(children)
        self.triggers = cache(self._triggers)
        self.ref = cache(self._ref)
        self._resolve = document.resolve
        ids = Counter(map(id_of, self.elements))
        self.ambiguous = {name for name, count in ids.items() if name and count > 1}
        """Nothing can be said of what refers to one of these ids."""

        marks = [self.root.get("exporter", ""), self.root.get("targetNamespace", "")]
        maker = " ".join([*marks, *self.root.nsmap.values()]).lower()
        self.for_an_engine = any(engine in maker for engine in _ENGINES)
        self._executable = {one for one in self.all("process") if flag(one, "isExecutable")}
        imported = {one.get("namespace") for one in self.all("import")}
        imported.discard(self.root.get("targetNamespace"))
        self._imported = {prefix for prefix, uri in self.root.nsmap.items() if uri in imported}

    def strict(self, element: Element) -> bool:
        """Whether it claims to be executable by the standard alone, and so is held to that."""
        if self.for_an_engine:
            return False
        process = self.process_of(element)
        return bool(self._executable) if process is None else process in self._executable

    def is_imported(self, reference: str) -> bool:
        return ":" in reference and reference.partition(":")[0] in self._imported

    def resolve(self, reference: str) -> Element | None:
        unknown = self.is_imported(reference) or reference in self.ambiguous
        return None if unknown else self._resolve(reference)

    def is_missing(self, reference: str) -> bool:
        return self._resolve(reference) is None and not self.is_imported(reference)

    def written(self, element: Element, name: str) -> list[str]:
        """The references of this name, which the schema makes now an attribute and now children."""
        found = [element.get(name, "").strip(), *map(text, children(element, name))]
        return [one for one in found if one]

    def refs(self, element: Element, name: str) -> list[Element]:
        found = map(self.resolve, self.written(element, name))
        return [one for one in found if one is not None]

    def _ref(self, element: Element | None, name: str) -> Element | None:
        return None if element is None else next(iter(self.refs(element, name)), None)

    def _triggers(self, event: Element) -> frozenset[str]:
        """Such as `timer`. A broken reference to a definition counts as one of unknown kind."""
        kinds = {tag(one).removesuffix("EventDefinition") for one in self.definitions(event)}
        unknown = not kinds and children(event, "eventDefinitionRef")
        return frozenset({"unknown"} if unknown else kinds)

    def events_with(self, trigger: str, *tags: str) -> list[Element]:
        return [event for event in self.all(*tags) if trigger in self.triggers(event)]

    def definitions_of(self, event: Element, trigger: str) -> list[Element]:
        return [one for one in self.definitions(event) if tag(one) == f"{trigger}EventDefinition"]

    def nodes(self, scope: Element) -> list[Element]:
        return self.children(scope, *FLOW_NODES)


def is_event_sub_process(element: Element | None) -> bool:
    return (
        element is not None and tag(element) in SUB_PROCESSES and flag(element, "triggeredByEvent")
    )


def instantiates(node: Element | None) -> bool:
    can = tag(node) in ("receiveTask", "eventBasedGateway")
    return node is not None and can and flag(node, "instantiate")


def whole_number(written: str | None) -> int | None:
    try:
        return int(written or "")
    except ValueError:
        return None
