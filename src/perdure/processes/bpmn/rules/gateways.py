"""Gateways, and above all what may follow an event-based one."""

from collections.abc import Iterator

from perdure.processes.bpmn.document import FLOW_NODES, GATEWAYS, Element, child, tag, text
from perdure.processes.bpmn.rules.faults import (
    Faults,
    a,
    breach,
    error,
    formality,
    kind,
    listed,
    the,
    warning,
)
from perdure.processes.bpmn.rules.view import View

_AWAITED = frozenset({"message", "signal", "timer", "conditional", "unknown"})


def gateway_direction(view: View) -> Faults:
    for gateway in view.all(*GATEWAYS):
        incoming, outgoing = len(view.incoming(gateway)), len(view.outgoing(gateway))
        direction = gateway.get("gatewayDirection", "").strip()
        wrong = {
            "Converging": outgoing > 1,
            "Diverging": incoming > 1,
            "Mixed": incoming < 2 or outgoing < 2,
        }
        if wrong.get(direction):
            yield warning(
                gateway,
                f"the gatewayDirection is {direction}, but this gateway has {incoming} incoming "
                f"and {outgoing} outgoing flows; correct the attribute, or remove it",
            )


def idle_gateway(view: View) -> Faults:
    for gateway in view.all(*GATEWAYS - {"eventBasedGateway"}):
        if len(view.incoming(gateway)) + len(view.outgoing(gateway)) == 0:
            continue
        if len(view.incoming(gateway)) < 2 and len(view.outgoing(gateway)) < 2:
            yield formality(
                gateway,
                "this gateway has neither several incoming nor several outgoing flows, so it "
                "neither splits nor joins; add the missing flow, or remove the gateway",
            )


def gateway_condition(view: View) -> Faults:
    for gateway in view.all("parallelGateway", "eventBasedGateway"):
        for flow in view.outgoing(gateway):
            if text(child(flow, "conditionExpression")):
                parallel = tag(gateway) == "parallelGateway"
                other = "an inclusive gateway" if parallel else "a conditional catch event"
                yield (warning if parallel else breach)(
                    flow,
                    f"this flow has a condition, but leaves {a(kind(gateway))}, which ignores "
                    f"conditions; remove it, or use {other}",
                )


def event_gateway_branches(view: View) -> Faults:
    for gateway in view.all("eventBasedGateway"):
        count = len(view.outgoing(gateway))
        if count == 1 or (count == 0 and view.incoming(gateway)):
            yield breach(
                gateway,
                f"this event-based gateway has {'only one' if count else 'no'} outgoing flow, "
                "and needs at least two to choose from; add one, or remove the gateway",
            )


def event_gateway_target(view: View) -> Faults:
    for gateway, target in _branches(view):
        if tag(target) == "intermediateCatchEvent":
            if not (others := view.triggers(target) - _AWAITED):
                continue
            what = f"{the(target)} with {a(listed(sorted(others), 'and'))} trigger"
        elif tag(target) == "receiveTask":
            continue
        else:
            what = the(target)
        yield error(
            gateway,
            f"this event-based gateway leads to {what}, which it cannot wait for; lead it to "
            "a receive task, or to a message, signal, timer or conditional catch event",
        )


def event_gateway_mixture(view: View) -> Faults:
    branches = list(_branches(view))
    tasks = {gateway: target for gateway, target in branches if tag(target) == "receiveTask"}
    for gateway, target in branches:
        if gateway in tasks and "message" in view.triggers(target):
            yield breach(
                gateway,
                f"this event-based gateway leads both to a message event, {the(target)}, and to "
                f"{the(tasks.pop(gateway))}; use only events or only receive tasks",
            )


def event_gateway_boundary(view: View) -> Faults:
    tasks = {target for _, target in _branches(view) if tag(target) == "receiveTask"}
    for event in view.all("boundaryEvent"):
        if (host := view.ref(event, "attachedToRef")) in tasks:
            yield breach(
                event,
                f"this boundary event is attached to {the(host)}, which follows an event-based "
                "gateway and so may have none; make it another branch of the gateway",
            )


def event_gateway_shared_target(view: View) -> Faults:
    for target, gateway in {target: gateway for gateway, target in _branches(view)}.items():
        if (count := len(view.incoming(target))) > 1:
            yield breach(
                target,
                f"this {kind(target)} follows {the(gateway)}, and so may have no other incoming "
                f"flow, but has {count}; lead the others to the gateway, or to a copy of this",
            )


def _branches(view: View) -> Iterator[tuple[Element, Element]]:
    for gateway in view.all("eventBasedGateway"):
        if view.process_of(gateway) is None:  # in a choreography, it leads to exchanges
            continue
        for flow in view.outgoing(gateway):
            target = view.ref(flow, "targetRef")
            if target is not None and tag(target) in FLOW_NODES:
                yield gateway, target


RULES = (
    gateway_direction,
    idle_gateway,
    gateway_condition,
    event_gateway_branches,
    event_gateway_target,
    event_gateway_mixture,
    event_gateway_boundary,
    event_gateway_shared_target,
)
