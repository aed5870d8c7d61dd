"""Data inputs and outputs, their sets, and the associations that fill them."""

from typing import NamedTuple

from perdure.processes.bpmn.document import (
    SUB_PROCESSES,
    Element,
    child,
    children,
    flag,
    tag,
)
from perdure.processes.bpmn.rules.faults import (
    Faults,
    breach,
    formality,
    kind,
    technicality,
    the,
    warning,
)
from perdure.processes.bpmn.rules.view import View

ASSOCIATIONS = ("dataInputAssociation", "dataOutputAssociation")


class Side(NamedTuple):
    """Inputs and outputs mirror each other, down to the names of their elements."""

    word: str

    @property
    def data(self) -> str:
        return f"data{self.word.title()}"

    @property
    def set(self) -> str:
        return f"{self.word}Set"

    def refs(self, prefix: str) -> str:
        return f"{prefix}{self.word.title()}Refs"


INPUT, OUTPUT = SIDES = Side("input"), Side("output")


def declared(view: View, owner: Element, name: str) -> list[Element]:
    """An event has its inputs, outputs and sets as children, anything else in a specification."""
    return view.children(next(iter(view.children(owner, "ioSpecification")), owner), name)


def collection_flag(view: View) -> Faults:
    for data in view.all("dataObject", "dataInput", "dataOutput"):
        item = view.ref(data, "itemSubjectRef")
        if item is None or tag(item) != "itemDefinition":
            continue
        if flag(data, "isCollection") != flag(item, "isCollection"):
            yield formality(
                data,
                f"isCollection on this {kind(data)} disagrees with {the(item)}; "
                "give both the same value",
            )


def data_object_parts(view: View) -> Faults:
    for data in view.all("dataObject"):
        if children(data, "dataState"):
            yield formality(data, "a data object cannot have a state; move it to a reference")
    for reference in view.all("dataObjectReference"):
        own = view.ref(reference, "itemSubjectRef")
        if own not in (None, view.ref(view.ref(reference, "dataObjectRef"), "itemSubjectRef")):
            yield formality(
                reference,
                "a data object reference cannot have an item definition of its own; "
                "move the itemSubjectRef to the data object",
            )


def sub_process_data(view: View) -> Faults:
    for scope in view.all(*SUB_PROCESSES):
        specification = child(scope, "ioSpecification")
        # A multi-instance one gets its collection that way.
        if specification is None or children(scope, "multiInstanceLoopCharacteristics"):
            continue
        level = technicality if children(specification, INPUT.data, OUTPUT.data) else formality
        yield level(
            specification,
            f"this {kind(scope)} has an ioSpecification, but an embedded sub-process cannot have "
            "data inputs or outputs of its own; remove it, and use the data objects around it",
        )


def set_membership(view: View) -> Faults:
    for side in SIDES:
        members = {one for set_ in view.all(side.set) for one in view.refs(set_, side.refs("data"))}
        for data in view.all(side.data):
            if data not in members:
                yield formality(
                    data,
                    f"this data {side.word} belongs to no {side.word} set; "
                    f"list it in the {side.refs('data')} of one",
                )


def set_subsets(view: View) -> Faults:
    for side in SIDES:
        for set_ in view.all(side.set):
            members = set(view.refs(set_, side.refs("data")))
            for name in (side.refs("optional"), side.refs("whileExecuting")):
                for data in view.refs(set_, name):
                    if tag(data) == side.data and data not in members:
                        yield breach(
                            set_,
                            f"this {side.word} set has {the(data)} in its {name}, but not as a "
                            f"member; list it in the set's {side.refs('data')} too",
                        )


def set_pairs(view: View) -> Faults:
    pairs = {
        (one, other): (side, opposite)
        for side, opposite in (SIDES, SIDES[::-1])
        for one in view.all(side.set)
        for other in view.refs(one, f"{opposite.set}Refs")
        if tag(other) == opposite.set
    }
    for (one, other), (side, opposite) in pairs.items():
        if (other, one) not in pairs:
            yield warning(
                one,
                f"this {side.word} set names {the(other)} in its {opposite.set}Refs, which does "
                f"not name it back; add it to that set's {side.set}Refs",
            )


def association_sources(view: View) -> Faults:
    for association in view.all(*ASSOCIATIONS):
        owner = association.getparent()
        if owner is None or children(association, "transformation", "assignment"):
            continue
        count = len(view.written(association, "sourceRef"))
        # Modellers draw an arrow out of an activity without declaring an output for it.
        drawn = tag(association) == "dataOutputAssociation" and not declared(
            view, owner, OUTPUT.data
        )
        if count > 1 or (count == 0 and not drawn):
            yield (breach if count else technicality)(
                association,
                f"this data association has {count or 'no'} sources and no transformation, "
                "without which it needs exactly one sourceRef; give it one, or a transformation",
            )


def process_data_direction(view: View) -> Faults:
    """What a process is given cannot be written, and what it returns cannot be read."""
    for association in view.all(*ASSOCIATIONS):
        # A called process takes and returns its data through these.
        if tag(association.getparent()) in ("startEvent", "endEvent"):
            continue
        for name, side, verb in (("targetRef", INPUT, "writes to"), ("sourceRef", OUTPUT, "reads")):
            for data in view.refs(association, name):
                if tag(data) == side.data and tag(_holder(data)) == "process":
                    yield technicality(
                        association,
                        f"this data association {verb} {the(data)} of the top-level process, "
                        "which only its caller may do; use a data object",
                    )


def data_out_of_reach(view: View) -> Faults:
    for association in view.all(*ASSOCIATIONS):
        around = set(association.iterancestors())
        for end in (*view.refs(association, "sourceRef"), *view.refs(association, "targetRef")):
            data = view.ref(end, "dataObjectRef") if tag(end) == "dataObjectReference" else end
            if data is None or tag(data) not in ("dataObject", "property"):
                continue
            if (holder := data.getparent()) not in around:
                yield warning(
                    association,
                    f"this data association uses {the(data)}, which exists only inside "
                    f"{the(holder)}; move that to a scope around both",
                )


def _holder(data: Element) -> Element | None:
    parent = data.getparent()
    return parent.getparent() if parent is not None and tag(parent) == "ioSpecification" else parent


RULES = (
    collection_flag,
    data_object_parts,
    sub_process_data,
    set_membership,
    set_subsets,
    set_pairs,
    association_sources,
    process_data_direction,
    data_out_of_reach,
)
