"""Whether data fits what it is joined to: a message, an operation, a loop or a called process.

Types are compared by the names of their structures. One that is not given fits anything.
"""

from collections import Counter
from functools import cache

from perdure.processes.bpmn.document import EVENTS, Element, child, children, flag, tag
from perdure.processes.bpmn.rules.data import ASSOCIATIONS, INPUT, OUTPUT, SIDES, Side, declared
from perdure.processes.bpmn.rules.faults import (
    Faults,
    formality,
    kind,
    quoted,
    technicality,
    the,
    warning,
)
from perdure.processes.bpmn.rules.view import GLOBAL_TASKS, View

# The reference that leads from an element towards its item definition, if not `itemSubjectRef`.
_TOWARDS_ITEM = {
    "dataObjectReference": "dataObjectRef",
    "dataStoreReference": "dataStoreRef",
    "message": "itemRef",
    "signal": "structureRef",
    "error": "structureRef",
    "escalation": "structureRef",
}
_PAYLOADS = {
    f"{name}EventDefinition": f"{name}Ref" for name in ("message", "signal", "error", "escalation")
}
_OPERATION_MESSAGE = {INPUT: "inMessageRef", OUTPUT: "outMessageRef"}


def _item(view: View, element: Element | None) -> Element | None:
    for _ in range(2):  # a reference, and then what it refers to
        element = view.ref(element, _TOWARDS_ITEM.get(tag(element), "itemSubjectRef"))
        if tag(element) == "itemDefinition":
            return element
    return None


def _structure(view: View, element: Element | None) -> str:
    item = _item(view, element)
    return "" if item is None else item.get("structureRef", "").strip()


def _plain(structure: str) -> str:
    return structure.rpartition(":")[2].lower()


def _mismatch(view: View, one: Element | None, other: Element | None) -> str:
    """Both types in words, if they differ."""
    first, second = _structure(view, one), _structure(view, other)
    if not first or not second or _plain(first) == _plain(second):
        return ""
    return f"{the(one)} has the type {quoted(first)}, but {the(other)} has {quoted(second)}"


def _carries(view: View, data: Element, payload: Element | None) -> Faults:
    if differs := _mismatch(view, data, payload):
        yield technicality(data, f"{differs}; give both the same item definition")
    elif _item(view, payload) is not None and not data.get("itemSubjectRef"):
        yield formality(
            data,
            f"this {kind(data)} has no item definition, although {the(payload)} has one; "
            "name the same in its itemSubjectRef",
        )


def _messages(view: View) -> list[tuple[Element, Side, Element | None]]:
    """The tasks that exchange a message, each with the side on which it does."""
    found = []
    for task in view.all("serviceTask"):
        if task.get("operationRef"):
            operation = view.ref(task, "operationRef")
            found += [(task, side, view.ref(operation, _OPERATION_MESSAGE[side])) for side in SIDES]
    for name, side in (("sendTask", INPUT), ("receiveTask", OUTPUT)):
        tasks = (task for task in view.all(name) if task.get("messageRef"))
        found += [(task, side, view.ref(task, "messageRef")) for task in tasks]
    return found


def message_task_shape(view: View) -> Faults:
    for task, side, _ in _messages(view):
        sets, data = declared(view, task, side.set), declared(view, task, side.data)
        service = tag(task) == "serviceTask"
        subject = f"this {kind(task)} names {'an operation' if service else 'a message'}"
        if len(sets) > 1:
            yield technicality(
                task,
                f"{subject}, and so may have only one {side.word} set, but has {len(sets)}; "
                "merge them",
            )
        elif len(data) > 1 and not service and not _loops(view, task):
            yield technicality(
                task,
                f"{subject}, and so may have only one data {side.word}, but has {len(data)}; "
                "keep the one that holds the message",
            )
        elif not sets and service and side == INPUT:
            yield formality(
                task, f"{subject}, but has no input set for its request; add an ioSpecification"
            )


def message_task_type(view: View) -> Faults:
    for task, side, message in _messages(view):
        if len(data := declared(view, task, side.data)) == 1:
            yield from _carries(view, data[0], message)


def event_data(view: View) -> Faults:
    """An event's data and its definitions correspond in order."""
    for event in view.all(*EVENTS):
        data, definitions = children(event, INPUT.data, OUTPUT.data), view.definitions(event)
        carriers = [one for one in definitions if tag(one) in _PAYLOADS]
        if len(data) == len(carriers):
            definitions = carriers
        if len(data) == len(definitions):
            for one, definition in zip(data, definitions, strict=True):
                if name := _PAYLOADS.get(tag(definition)):
                    yield from _carries(view, one, view.ref(definition, name))
        elif data and len(definitions) > 1:
            yield technicality(
                event,
                f"this {kind(event)} has {len(definitions)} event definitions, but "
                f"{_count(len(data), kind(data[0]))}; give it one for each definition, or none",
            )


def association_type(view: View) -> Faults:
    for association in view.all(*ASSOCIATIONS):
        if children(association, "transformation", "assignment"):
            continue
        source, target = view.ref(association, "sourceRef"), view.ref(association, "targetRef")
        # In a loop, one end may be the collection and the other its element.
        if (differs := _mismatch(view, source, target)) and not _loops(
            view, association.getparent()
        ):
            yield technicality(
                association,
                f"this data association joins different types: {differs}; "
                "give both the same item definition, or add a transformation",
            )


def loop_item_type(view: View) -> Faults:
    for loop in view.all("multiInstanceLoopCharacteristics"):
        for side in SIDES:
            collection = view.ref(loop, f"loopData{side.word.title()}Ref")
            item = child(loop, f"{side.word}DataItem")
            if item is None or collection is None:
                continue
            subject = f"the {tag(item)} must be of the element type of the loop's collection"
            definition = _item(view, item)
            differs = _mismatch(view, item, collection)
            # The collection's structure may be written around the item's, as in List<Order>.
            if (
                differs
                and _plain(_structure(view, item)) not in _structure(view, collection).lower()
            ):
                yield technicality(item, f"{subject}: {differs}; give both the same structure")
            elif not differs and definition is not None and flag(definition, "isCollection"):
                yield technicality(
                    item,
                    f"{subject}, but {the(definition)} is itself a collection; "
                    "give it an item definition without isCollection",
                )


def call_data(view: View) -> Faults:
    @cache
    def types(owner: Element, side: Side) -> Counter[str]:
        return Counter(_plain(_structure(view, one)) for one in declared(view, owner, side.data))

    for call in view.all("callActivity"):
        called = view.ref(call, "calledElement")
        if called is None or tag(called) not in GLOBAL_TASKS | {"process"} or _loops(view, call):
            continue
        for side in SIDES:
            here, there = (len(declared(view, one, side.data)) for one in (call, called))
            sets, wanted = (len(declared(view, one, side.set)) for one in (call, called))
            noun = f"data {side.word}"
            if here != there:
                difference = f"it has {_count(here, noun)}, and that has {there or 'none'}"
            elif _cannot_pair(types(call, side), types(called, side)):
                difference = "their types differ"
            elif sets and wanted and sets != wanted:
                difference = f"it has {_count(sets, f'{side.word} set')}, and that has {wanted}"
            else:
                continue
            yield technicality(
                call,
                f"the {noun}s of this call activity do not match those of {the(called)}: "
                f"{difference}; declare the same in both ioSpecifications",
            )


def binding_type(view: View) -> Faults:
    for binding in view.all("ioBinding"):
        operation = view.ref(binding, "operationRef")
        for side in SIDES:
            data = view.ref(binding, f"{side.word}DataRef")
            if tag(data) == side.set:
                data = view.ref(data, side.refs("data"))
            if differs := _mismatch(view, data, view.ref(operation, _OPERATION_MESSAGE[side])):
                yield warning(
                    binding,
                    f"this ioBinding ties data to an operation's message of another type: "
                    f"{differs}; give both the same item definition",
                )


def _cannot_pair(given: Counter[str], wanted: Counter[str]) -> bool:
    unmatched = sum(count for name, count in (given - wanted).items() if name)
    return unmatched > wanted[""]


def _loops(view: View, activity: Element | None) -> bool:
    """If so, it declares its collections beside the data of each instance."""
    return activity is not None and bool(
        view.children(activity, "multiInstanceLoopCharacteristics")
    )


def _count(number: int, noun: str) -> str:
    return f"{number or 'no'} {noun}{'' if number == 1 else 's'}"


RULES = (
    message_task_shape,
    message_task_type,
    event_data,
    association_type,
    loop_item_type,
    call_data,
    binding_type,
)
