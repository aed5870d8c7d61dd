"""The extensions of the engines whose files we run, and which engine a file was written for."""

from dataclasses import dataclass

from perdure.processes.bpmn.document import Document, Element, children, flag, text


@dataclass(frozen=True)
class Vendor:
    namespaces: tuple[str, ...]

    def attribute(self, element: Element | None, name: str) -> str:
        if element is None:
            return ""
        written = (element.get(namespace + name, "").strip() for namespace in self.namespaces)
        return next(filter(None, written), "")

    def inside(self, element: Element | None, *names: str) -> list[Element]:
        """The children of one of this vendor's elements."""
        if element is None:
            return []
        return list(element.iterchildren(*(ns + name for ns in self.namespaces for name in names)))

    def all(self, element: Element | None, *path: str) -> list[Element]:
        """What lies at this path in the `extensionElements` of an element of the standard."""
        found = [] if element is None else children(element, "extensionElements")
        for name in path:
            found = [inner for outer in found for inner in self.inside(outer, name)]
        return found

    def one(self, element: Element | None, *path: str) -> Element | None:
        return next(iter(self.all(element, *path)), None)

    def text(self, element: Element | None, *path: str) -> str:
        return text(self.one(element, *path))

    def setting(self, element: Element | None, name: str, attribute: str) -> str:
        found = self.one(element, name)
        return "" if found is None else found.get(attribute, "").strip()


ZEEBE = Vendor(("{http://camunda.org/schema/zeebe/1.0}",))
SPIFF = Vendor(("{http://spiffworkflow.org/bpmn/schema/1.0/core}",))
ACTIVITI = Vendor(("{http://activiti.org/bpmn}", "{http://flowable.org/bpmn}"))
CAMUNDA = Vendor(
    (
        "{http://camunda.org/schema/1.0/bpmn}",
        "{http://operaton.org/schema/1.0/bpmn}",
        *ACTIVITI.namespaces,
    )
)
"""Camunda 7, whose relatives spell the same extensions in their own namespaces."""

_BPMN_JS = ("bpmn-js", "Camunda Modeler", "Camunda Web Modeler")
_PLATFORM = "{http://camunda.org/schema/modeler/1.0}executionPlatform"
_PLATFORMS = {"Camunda Cloud": ZEEBE, "Camunda Platform": CAMUNDA}


def engine_of(document: Document) -> Vendor | None:
    """By the extensions that it uses. Editors declare namespaces that they never use."""
    used = {
        str(name).partition("}")[0] + "}"
        for element in document.root.iter("*")
        for name in (element.tag, *element.keys())
    }
    for vendor in (ZEEBE, SPIFF, ACTIVITI, CAMUNDA):
        if used.intersection(vendor.namespaces):
            return vendor
    return _PLATFORMS.get(document.root.get(_PLATFORM, ""))


def runs_unmarked(document: Document) -> bool:
    """Whether a process that omits `isExecutable` is meant to run, as engines take it to be."""
    processes = children(document.root, "process")
    if any(flag(it, "isExecutable") for it in processes):
        return False
    # These editors mark only the first pool of a drawing, and leave the others unsaid.
    is_drawn = document.root.get("exporter", "").startswith(_BPMN_JS)
    return not (is_drawn and any("isExecutable" in it.attrib for it in processes))


def local_name(element: Element) -> str:
    return str(element.tag).rpartition("}")[2]
