"""Sequence flows and their conditions, and the flows that link events stand for."""

from msgspec.structs import replace

from perdure.processes.bpmn.document import Element, child, children, label, tag, text
from perdure.processes.bpmn.events import definition_of
from perdure.processes.bpmn.source import Source, quoted
from perdure.processes.bpmn.vendors import ACTIVITI
from perdure.processes.model import Expr, Flow

_MOST_QUOTED = 5
_FIX = "give each a condition, such as `= amount > 100`, or make it the one default flow"


def flows_from(source: Source, node: Element) -> tuple[Flow, ...]:
    document = source.document
    default = document.ref(node, "default")
    outgoing = document.outgoing(node)
    has_conditions = tag(node) not in ("parallelGateway", "eventBasedGateway")
    flows = []
    for element in outgoing:
        target = document.ref(element, "targetRef")
        if target is None or not source.together(node, target):
            continue
        condition = None
        if has_conditions and element is not default:
            condition = _condition(source, node, element, alone=len(outgoing) == 1)
        name = source.ids[element]
        flows.append(Flow(name, source.ids[target], condition, element is default, label(element)))
    if tag(node) == "exclusiveGateway":
        return _exclusive(source, node, flows)
    labelled = [it for it in _unconditional(flows) if it.name]
    if tag(node) in ("inclusiveGateway", "complexGateway") and labelled and len(flows) > 1:
        source.warn(
            node,
            f"a label is not a condition, so this gateway always takes {_listed(labelled)}; {_FIX}",
        )
    return tuple(flows)


def _condition(source: Source, node: Element, flow: Element, alone: bool) -> Expr | None:
    stated = child(flow, "conditionExpression")
    condition = source.formal(stated, "the condition")
    if stated is None or condition or alone:
        return condition
    if tag(node) == "exclusiveGateway":
        return None  # the gateway reports all of them at once
    named = f" {quoted(label(flow))}" if label(flow) else ""
    return source.lacks(
        stated,
        f"the condition of the flow{named} is empty; write one, such as `= amount > 100`, "
        "or remove it",
        label(flow),
    )


def _unconditional(flows: list[Flow]) -> list[Flow]:
    return [flow for flow in flows if flow.condition is None and not flow.default]


def _exclusive(source: Source, gateway: Element, flows: list[Flow]) -> tuple[Flow, ...]:
    bare = _unconditional(flows)
    if not bare:
        return tuple(flows)
    named = quoted(label(gateway)) if label(gateway) else "this gateway"
    is_ambiguous = len(bare) > 1 or any(flow.default for flow in flows)
    if is_ambiguous and source.engine is not ACTIVITI:  # which takes the first
        aside = " (a label is only for people)" if any(flow.name for flow in bare) else ""
        lacking = f"the flows {_listed(bare)} have no condition{aside}; {_FIX}"
        if len(bare) == 1:
            lacking = (
                f"the flow {_listed(bare)} has no condition{aside}, so the default flow could "
                "never be taken; give it one, such as `= amount > 100`"
            )
        source.refuse(gateway, f"{named} must choose one way, but {lacking}", guessable=True)
        return tuple(
            flow
            if flow.condition or flow.default
            else replace(flow, condition=Expr(flow.name or flow.id, "prose"))
            for flow in flows
        )
    first = flows.index(bare[0])
    if never := [it for place, it in enumerate(flows) if place > first or it.default]:
        source.warn(
            gateway,
            f"the flow {_listed(bare[:1])} has no condition, so {named} never takes "
            f"{_listed(never)}; give it a condition, or make it the default flow",
        )
    return tuple(flows)


def _listed(flows: list[Flow]) -> str:
    names = [quoted(flow.name) if flow.name else flow.id for flow in flows[:_MOST_QUOTED]]
    if len(flows) > _MOST_QUOTED:
        names.append(f"{len(flows) - _MOST_QUOTED} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def links(source: Source) -> dict[Element, Flow]:
    """The flow that leaves each event that throws a link."""
    document = source.document
    targets: dict[tuple[Element | None, object], Element] = {}
    for event in document.all("intermediateCatchEvent"):
        if (link := definition_of(source, event, "link")) is not None:
            origins = (document.resolve(text(it)) for it in children(link, "source"))
            for key in (
                link,
                label(link) or label(event),
                *(it for it in origins if it is not None),
            ):
                targets.setdefault((event.getparent(), key), event)
    flows = {}
    for event in document.all("intermediateThrowEvent"):
        if (link := definition_of(source, event, "link")) is None:
            continue
        name = label(link) or label(event)
        keys = [(event.getparent(), key) for key in (document.ref(link, "target"), link, name)]
        target = next((targets[key] for key in keys if key in targets), None)
        if target is not None:
            flows[event] = Flow(f"{source.ids[event]}:link", source.ids[target], name=name)
    return flows
