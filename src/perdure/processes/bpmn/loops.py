"""Standard loops and multi-instance activities."""

from msgspec.structs import replace

from perdure.processes import expressions
from perdure.processes.bpmn.data import Data
from perdure.processes.bpmn.document import Element, child, children, flag, tag, text, whole_number
from perdure.processes.bpmn.events import thrown
from perdure.processes.bpmn.messages import Messages
from perdure.processes.bpmn.source import Source, is_template
from perdure.processes.bpmn.vendors import ACTIVITI, CAMUNDA, ZEEBE
from perdure.processes.model import ForEach, Milestone, Repeat


def loop_of(
    source: Source, messages: Messages, data: Data, activity: Element
) -> Repeat | ForEach | None:
    loop = child(activity, "standardLoopCharacteristics", "multiInstanceLoopCharacteristics")
    if loop is None:
        return None
    if tag(loop) == "standardLoopCharacteristics":
        return _repeat(source, loop)
    each = _camunda(source, loop, _zeebe(source, loop, _standard(source, data, activity, loop)))
    if each.collection is None and each.count is None:
        source.refuse(
            loop,
            "it is marked multi-instance, but does not say over what; give it a collection to go "
            "through, or a number of instances (`loopCardinality`)",
            guessable=True,
        )
        each = replace(each, count=expressions.constant(1))
    read = expressions.names(each.output) if each.output else ()
    return replace(
        each,
        count=None if each.collection else each.count,
        locals=tuple(name for name in read if name not in (each.item, "loopCounter")),
        milestones=_milestones(source, messages, activity, loop),
    )


def _repeat(source: Source, loop: Element) -> Repeat:
    condition = source.formal(child(loop, "loopCondition"), "the loop's condition")
    most = whole_number(loop.get("loopMaximum"))
    if condition is None and most is None:
        source.refuse(
            loop,
            "it is marked as a loop, but nothing says when the loop ends; give it a condition "
            "(`loopCondition`) or a number of passes (`loopMaximum`)",
            guessable=True,
        )
        most = 1
    return Repeat(condition, flag(loop, "testBefore"), most)


def _standard(source: Source, data: Data, activity: Element, loop: Element) -> ForEach:
    output = data.name(child(loop, "outputDataItem"))
    outputs = data.collected(activity, loop) if output else ""
    return ForEach(
        collection=data.collection(activity, loop),
        count=source.formal(child(loop, "loopCardinality"), "the number of instances"),
        sequential=flag(loop, "isSequential"),
        item=data.name(child(loop, "inputDataItem")),
        first_index=0 if source.engine in (CAMUNDA, ACTIVITI) else 1,
        counts=source.engine in (CAMUNDA, ACTIVITI),
        output=expressions.variable(output) if outputs else None,
        outputs=outputs,
        until=source.formal(child(loop, "completionCondition"), "the completion condition"),
    )


def _zeebe(source: Source, loop: Element, each: ForEach) -> ForEach:
    stated = ZEEBE.one(loop, "loopCharacteristics")
    if stated is None:
        return each
    outputs = stated.get("outputCollection", "").strip()
    output = source.expression(stated.get("outputElement", ""), stated, "the output element")
    return replace(
        each,
        collection=source.expression(stated.get("inputCollection", ""), stated, "the collection"),
        item=stated.get("inputElement", "").strip(),
        output=output if outputs else None,
        outputs=outputs if output else "",
    )


def _camunda(source: Source, loop: Element, each: ForEach) -> ForEach:
    item = CAMUNDA.attribute(loop, "elementVariable") or each.item
    if not (written := CAMUNDA.attribute(loop, "collection")):
        return replace(each, item=item)
    if each.count is None:
        collection = expressions.variable(written)
        if is_template(written) or not written.isidentifier():
            collection = source.expression(written, loop, "the collection") or collection
        return replace(each, collection=collection, item=item)
    if item and written.isidentifier() and not is_template(text(child(loop, "loopCardinality"))):
        # Given both, SpiffWorkflow fills the collection, and does not read it.
        return replace(each, output=expressions.variable(item), outputs=written)
    return each


def _milestones(
    source: Source, messages: Messages, activity: Element, loop: Element
) -> tuple[Milestone, ...]:
    behavior = loop.get("behavior", "").strip().lower()
    milestones = []
    if behavior in ("one", "none"):
        definition = source.document.ref(loop, f"{behavior}BehaviorEventRef")
        triggers = thrown(source, messages, activity, [] if definition is None else [definition])
        milestones.append(Milestone(triggers, first_only=behavior == "one"))
    elif behavior == "complex":
        for stated in children(loop, "complexBehaviorDefinition"):
            event = child(stated, "event")
            definitions = [] if event is None else source.document.definitions(event)
            condition = source.formal(child(stated, "condition"), "the behaviour's condition")
            milestones.append(Milestone(thrown(source, messages, activity, definitions), condition))
    return tuple(it for it in milestones if it.triggers)
