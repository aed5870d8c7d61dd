"""A document as the rules see it. Many elements may ask about one, so answers are remembered."""

from collections import Counter
from functools import cache
from typing import Literal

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
from perdure.processes.bpmn.vendors import runs_unmarked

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
        self.written = cache(self._written)
        self.refs = cache(self._refs)
        self._resolve = document.resolve
        ids = Counter(map(id_of, self.elements))
        self.ambiguous = {name for name, count in ids.items() if name and count > 1}
        """Nothing can be said of what refers to one of these ids."""

        marks = [self.root.get("exporter", ""), self.root.get("targetNamespace", "")]
        maker = " ".join([*marks, *self.root.nsmap.values()]).lower()
        self._for_an_engine = any(engine in maker for engine in _ENGINES)
        self._marked = {one for one in self.all("process") if flag(one, "isExecutable")}
        self._runs_unmarked = runs_unmarked(document)
        own = self.root.get("targetNamespace")
        self._foreign = {prefix: uri for prefix, uri in self.root.nsmap.items() if uri != own}
        self._imported = {one.get("namespace", "") for one in self.all("import")}

    def claim(self, element: Element) -> Literal["standard", "engine", "drawing"]:
        """What its process claims to be. Outside any, what the file's most demanding one does."""
        process = self.process_of(element)
        outside = process is None and (self._marked or not self.all("process"))
        if outside or process in self._marked:
            return "engine" if self._for_an_engine else "standard"
        unsaid = process is not None and "isExecutable" not in process.attrib
        return "engine" if unsaid and self._runs_unmarked else "drawing"

    def namespace(self, reference: str) -> str | None:
        """That of its prefix, unless it is the file's own."""
        prefix, colon, _ = reference.partition(":")
        return self._foreign.get(prefix) if colon else None

    def resolve(self, reference: str) -> Element | None:
        unknown = self.namespace(reference) in self._imported or reference in self.ambiguous
        return None if unknown else self._resolve(reference)

    def is_missing(self, reference: str) -> bool:
        return self._resolve(reference) is None and self.namespace(reference) not in self._imported

    def _written(self, element: Element, name: str) -> list[str]:
        """The references of this name, which the schema makes now an attribute and now children."""
        found = [element.get(name, "").strip(), *map(text, children(element, name))]
        return [one for one in found if one]

    def _refs(self, element: Element, name: str) -> list[Element]:
        found = map(self.resolve, self.written(element, name))
        return [one for one in found if one is not None]

    def ref(self, element: Element | None, name: str) -> Element | None:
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
