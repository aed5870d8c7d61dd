"""The standard's data: objects, stores and properties are variables, and associations copy them."""

import re

from msgspec.structs import replace

from perdure.processes import expressions
from perdure.processes.bpmn.document import Element, child, children, id_of, label, tag, text
from perdure.processes.bpmn.source import Source, quoted
from perdure.processes.bpmn.vendors import CAMUNDA, SPIFF, ZEEBE
from perdure.processes.model import Assignment, Expr, Node

_PLACEHOLDER = "__targetRef_placeholder"  # bpmn.io's target for an arrow that only informs
_LOOP_ITEMS = ("inputDataItem", "outputDataItem")
_ACCESSOR = re.compile(r"""(?:\w+:)?get\w+\(\s*["']([^"']+)["']\s*\)((?:/[\w:]+)*)""")
_PLACE = re.compile(r"(?:[$#]\{|[$=])?\s*(\w[\w ]*(?:[./]\w+)*)\s*\}?")


class Data:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._document = document = source.document
        self._labels: dict[Element | None, str] = {}
        for reference in document.all("dataObjectReference", "dataStoreReference"):
            if label(reference):
                self._labels.setdefault(self._referred(reference), label(reference))

    def name(self, item: Element | None) -> str:
        """The variable that holds it."""
        item = None if item is None else self._referred(item)
        # SpiffWorkflow goes by ids, and a file of its may have no extension to show that.
        is_caption = tag(item) in _LOOP_ITEMS and " " in label(item) and id_of(item)[:1].isalpha()
        if self._source.engine is SPIFF or (is_caption and id_of(item).isidentifier()):
            return id_of(item)
        return label(item) or self._labels.get(item) or id_of(item)

    def attach(self, element: Element, node: Node) -> Node:
        loop = child(element, "multiInstanceLoopCharacteristics")
        collected = self._item(loop, "loopDataOutputRef")
        inputs = [
            assignment
            for association in children(element, "dataInputAssociation")
            for assignment in self._assignments(association)
            # A copy under the same name would only keep writes from the original.
            if node.kind == "throw" or not _is_identity(assignment)
        ]
        outputs = []
        own = self._declared(element)
        for association in children(element, "dataOutputAssociation"):
            origin = self._item(association, "sourceRef")
            if origin is not None and origin is collected:
                continue
            copies = [it for it in self._assignments(association) if not _is_identity(it)]
            outputs += copies
            if copies and tag(origin) == "dataOutput":
                own.append(self.name(origin))
        written = {it.target for it in outputs}
        return replace(
            node,
            inputs=(*inputs, *node.inputs),
            outputs=(*node.outputs, *outputs),
            locals=tuple(name for name in dict.fromkeys(own) if name not in written),
        )

    def collection(self, activity: Element, loop: Element) -> Expr | None:
        """What `loopDataInputRef` names, or what an association fills that from."""
        if not (reference := text(child(loop, "loopDataInputRef"))):
            return None
        item = self._document.resolve(reference)
        for association in children(activity, "dataInputAssociation"):
            if item is not None and self._item(association, "targetRef") is item:
                for assignment in self._assignments(association):
                    return assignment.source
        if item is None and not reference.isidentifier():
            return self._source.expression(reference, loop, "the collection")
        return expressions.variable(self.name(item) or reference)

    def collected(self, activity: Element, loop: Element) -> str:
        """What `loopDataOutputRef` names, or what an association copies that to."""
        item = self._item(loop, "loopDataOutputRef")
        if item is None:
            return text(child(loop, "loopDataOutputRef"))
        for association in children(activity, "dataOutputAssociation"):
            if self._item(association, "sourceRef") is item:
                return self.name(self._item(association, "targetRef")) or self.name(item)
        return self.name(item)

    def _referred(self, item: Element) -> Element:
        found = self._document.resolve(item.get("dataObjectRef") or item.get("dataStoreRef"))
        return item if found is None else found

    def _item(self, element: Element | None, reference: str) -> Element | None:
        return None if element is None else self._document.ref(element, reference)

    def _declared(self, element: Element) -> list[str]:
        if self._source.engine in (ZEEBE, CAMUNDA):  # there they only illustrate
            return []
        items = children(element, "dataObject", "property")
        return [self.name(item) for item in items if label(item) != _PLACEHOLDER]

    def _assignments(self, association: Element) -> list[Assignment]:
        target = self._item(association, "targetRef")
        name = "" if label(target) == _PLACEHOLDER else self.name(target)
        if stated := children(association, "assignment"):
            return [made for it in stated if (made := self._assignment(it, name))]
        value = self._source.formal(child(association, "transformation"), "the transformation")
        origin = self._item(association, "sourceRef")
        if value is None and origin is not None:
            value = expressions.variable(self.name(origin))
        return [Assignment(name, value, optional=True)] if name and value else []

    def _assignment(self, assignment: Element, target: str) -> Assignment | None:
        origin = child(assignment, "from")
        value = self._source.detect(origin)
        place = self._place(text(child(assignment, "to"))) or [target]
        if value is None or not place[0]:
            return None
        if (item := self._document.by_id.get(text(origin))) is not None:
            value = expressions.variable(self.name(item))
        elif fault := expressions.fault(value):
            self._source.warn(
                assignment,
                f"{quoted(place[0])} is set to the plain text of its assignment: {fault}",
            )
            value = expressions.constant(text(origin))
        return Assignment(place[0], value, tuple(place[1:]), optional=True)

    def _place(self, written: str) -> list[str]:
        """The variable that the `to` of an assignment names, and then keys inside it."""
        if accessor := _ACCESSOR.fullmatch(written):
            steps = [accessor[1], *(it.rpartition(":")[2] for it in accessor[2].split("/")[1:])]
        elif written in self._document.by_id:
            steps = [written]
        elif place := _PLACE.fullmatch(written):
            steps = re.split(r"[./]", place[1].strip())
        else:
            return []
        return [self.name(self._document.by_id.get(steps[0])) or steps[0], *steps[1:]]


def _is_identity(assignment: Assignment) -> bool:
    return not assignment.path and assignment.source == expressions.variable(assignment.target)
