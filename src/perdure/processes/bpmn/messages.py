"""Names each message, and finds who receives it and by which key."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cache

from perdure.processes import expressions
from perdure.processes.bpmn.document import (
    Element,
    child,
    flag,
    id_of,
    label,
    tag,
    text,
)
from perdure.processes.bpmn.source import Source, quoted
from perdure.processes.bpmn.vendors import SPIFF, ZEEBE
from perdure.processes.model import Expr, Trigger

_CATCHING = ("startEvent", "intermediateCatchEvent", "boundaryEvent")
_PATH = re.compile(r"\w+(\.\w+)*")


@dataclass(frozen=True)
class Receiver:
    node: Element
    definition: Element
    """A receive task is its own."""
    message: Element | None
    name: str


class Messages:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._document = document = source.document
        self._flows_from: dict[Element | None, list[Element]] = defaultdict(list)
        self._flows_to: dict[Element | None, list[Element]] = defaultdict(list)
        for flow in document.all("messageFlow"):
            self._flows_from[document.ref(flow, "sourceRef")].append(flow)
            self._flows_to[document.ref(flow, "targetRef")].append(flow)
        self._paths: dict[Element | None, dict[str, str]] = defaultdict(dict)
        """Where each message carries each correlation property."""
        for path in document.all("correlationPropertyRetrievalExpression"):
            where = text(child(path, "messagePath", "formalExpression"))
            self._paths[document.ref(path, "messageRef")][id_of(path.getparent())] = where
        self._bindings: dict[tuple[Element | None, str], str] = {}
        """Where each process keeps each of them."""
        for binding in document.all("correlationPropertyBinding"):
            bound = id_of(document.ref(binding, "correlationPropertyRef"))
            self._bindings[document.process_of(binding), bound] = text(child(binding, "dataPath"))
        self._sent_by = cache(self._first_message)
        self._starts = cache(self._is_start)
        self._at: dict[Element | None, list[Receiver]] = {}
        named: dict[str, list[Receiver]] = defaultdict(list)
        for node in document.all("receiveTask", *_CATCHING):
            self._at[node] = [self._receiver(node, it) for it in self._definitions(node)]
            for receiver in self._at[node]:
                named[receiver.name].append(receiver)
        self._by_name = {name: self._address(all_) for name, all_ in named.items()}

    def catches(self, node: Element) -> list[Trigger]:
        return [self._catch(receiver) for receiver in self._at.get(node, ())]

    def has_message(self, task: Element) -> bool:
        return self._message(task) is not None or bool(self._flows_from.get(task))

    def has_receiver(self, node: Element) -> bool:
        return bool(self._receivers(node))

    def throws(self, node: Element, definition: Element) -> list[Trigger]:
        """One for each receiver that a message flow leads to, or else one by the name alone."""
        message = self._message(definition)
        drawn = self._receivers(node)
        if message is not None:
            fitting = [it for it in drawn if it.name == _name(message)]
            if drawn and not fitting and len(self._definitions(node)) == 1:
                self._source.warn(
                    node,
                    f"it sends {quoted(_name(message))}, but its message flow leads to "
                    f"{self._source.ids[drawn[0].node]}, which waits for {quoted(drawn[0].name)}; "
                    "choose the same message at both ends",
                )
            drawn = fitting
        addresses = [self._address([receiver]) for receiver in drawn]
        if not addresses:
            flows = self._flows_from.get(node, [])
            if message is None:
                message = self._first([self._document.ref(it, "messageRef") for it in flows])
            name = _name(message) or self._own_name(node, flows)
            addresses = [self._by_name.get(name, (name, "", False, None))]
        payload = self._spiff(definition, message, "messagePayload")
        triggers = (
            Trigger(
                "message",
                self._source.text_or_expression(name, node, "the message's name"),
                self._thrown_key(node, message, receiver, payload),
                self._source.expression(payload, node, "the message's payload"),
                to=to,
                starts=starts,
            )
            for name, to, starts, receiver in addresses
        )
        return list(dict.fromkeys(triggers))

    def _definitions(self, node: Element) -> list[Element]:
        if tag(node) in ("receiveTask", "sendTask"):
            return [node]
        definitions = self._document.definitions(node)
        if not definitions and tag(node) == "intermediateCatchEvent" and node in self._flows_to:
            return [node]
        return [it for it in definitions if tag(it) == "messageEventDefinition"]

    def _message(self, definition: Element) -> Element | None:
        message = self._document.ref(definition, "messageRef")
        operation = self._document.ref(definition, "operationRef")
        if message is None and operation is not None:
            return self._document.ref(operation, "inMessageRef")
        return message

    def _first_message(self, node: Element | None) -> Element | None:
        definitions = [] if node is None else self._definitions(node)
        return self._first([self._message(it) for it in definitions])

    @staticmethod
    def _first(messages: list[Element | None]) -> Element | None:
        return next((it for it in messages if tag(it) == "message"), None)

    def _receiver(self, node: Element, definition: Element) -> Receiver:
        flows = self._flows_to.get(node, [])
        message = self._message(definition)
        if message is None:
            sent = [self._sent_by(self._document.ref(flow, "sourceRef")) for flow in flows]
            message = self._first(sent + [self._document.ref(it, "messageRef") for it in flows])
        return Receiver(node, definition, message, _name(message) or self._own_name(node, flows))

    def _own_name(self, node: Element, flows: list[Element]) -> str:
        name = next(filter(None, map(label, [*flows, node])), self._source.ids[node])
        if flows:
            return name
        fix = "choose one, with the name that the other side uses"
        # SpiffWorkflow goes by the label, and its files may look like Camunda's.
        needs_one = self._source.engine in (None, ZEEBE) and tag(node) in _CATCHING
        if needs_one and self._document.process_of(node) in self._source.executable:
            message = f"this event does not say which message it waits for; {fix}"
            self._source.refuse(node, message, guessable=True)
        else:
            message = f"no message is chosen here, so the message is called {quoted(name)}; {fix}"
            self._source.warn(node, message)
        return name

    def _receivers(self, node: Element) -> list[Receiver]:
        targets = (self._document.ref(it, "targetRef") for it in self._flows_from.get(node, ()))
        return [receiver for target in targets for receiver in self._at.get(target, ())]

    def _address(self, receivers: list[Receiver]) -> tuple[str, str, bool, Receiver | None]:
        """The name, the one process that receives it, whether that starts, and who has a key."""
        processes = {self._document.process_of(it.node) for it in receivers}
        process = processes.pop() if len(processes) == 1 else None
        to = "" if process is None else self._source.ids[process]
        starts = bool(to) and all(self._starts(it.node) for it in receivers)
        keyed = next((it for it in receivers if self._bound(it)), None)
        return receivers[0].name, to, starts, keyed

    def _is_start(self, node: Element) -> bool:
        before = (self._document.ref(it, "sourceRef") for it in self._document.incoming(node))
        return tag(node.getparent()) == "process" and (
            tag(node) == "startEvent"
            or any(it is not None and flag(it, "instantiate") for it in (node, *before))
        )

    def _catch(self, receiver: Receiver) -> Trigger:
        node, message = receiver.node, receiver.message
        key = None
        if tag(node) != "startEvent" or tag(node.getparent()) != "process":
            key = self._subscription(node, message) or self._key(node, self._bound(receiver))
            if key is None and self._paths.get(message):
                self._source.warn(
                    node,
                    f"{quoted(receiver.name)} has correlation properties, but nothing says which "
                    "variables they must equal, so its name alone is matched; bind them to "
                    "variables if several instances can wait at once",
                )
        return Trigger(
            "message",
            self._source.text_or_expression(receiver.name, node, "the message's name"),
            key,
            variable=self._spiff(receiver.definition, message, "messageVariable"),
        )

    def _subscription(self, node: Element, message: Element | None) -> Expr | None:
        written = ZEEBE.setting(message, "subscription", "correlationKey")
        return self._source.expression(written, node, "the correlation key")

    def _bound(self, receiver: Receiver) -> dict[str, str]:
        """The expression that each correlation property must equal."""
        process = self._document.process_of(receiver.node)
        bound = {
            name: self._bindings.get((process, name), "")
            for name in self._paths.get(receiver.message, ())
        }
        for holder in (receiver.message, receiver.definition):
            for pair in SPIFF.all(holder, "processVariableCorrelation"):
                name, value = (SPIFF.inside(pair, it) for it in ("propertyId", "expression"))
                if name and value:
                    bound[text(name[0])] = text(value[0])
        return {name: value for name, value in bound.items() if value}

    def _key(self, node: Element, parts: dict[str, str]) -> Expr | None:
        written = list(parts.values())
        if len(written) < 2:
            return self._source.expression("".join(written), node, "the correlation key")
        joined = " + ',' + ".join(f"str({part})" for part in written)
        return self._source.checked(
            expressions.detect(joined, "python"), node, "the correlation key"
        )

    def _thrown_key(
        self, node: Element, message: Element | None, receiver: Receiver | None, payload: str
    ) -> Expr | None:
        if stated := ZEEBE.setting(node, "publishMessage", "correlationKey"):
            return self._source.text_or_expression(stated, node, "the correlation key")
        if receiver is None:
            return self._subscription(node, message)
        bound = self._bound(receiver)
        paths = self._paths.get(receiver.message, {})
        for name in bound:
            if payload and _PATH.fullmatch(path := paths.get(name, "")):
                bound[name] = f"({payload})" + "".join(f"[{it!r}]" for it in path.split("."))
        return self._key(node, bound)

    @staticmethod
    def _spiff(definition: Element, message: Element | None, name: str) -> str:
        return SPIFF.text(message, name) or SPIFF.text(definition, name)


def _name(message: Element | None) -> str:
    return "" if message is None else message.get("name", "").strip() or id_of(message)
