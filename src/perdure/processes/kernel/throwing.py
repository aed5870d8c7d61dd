"""What a token can throw, on purpose or by failing."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

from msgspec.structs import replace

from perdure.errors import BpmnError, PerdureError, ProcessError
from perdure.processes.kernel import catching, compensation
from perdure.processes.kernel.host import Publication
from perdure.processes.kernel.run import Run
from perdure.processes.kernel.state import Incident, Token, Values
from perdure.processes.model import Trigger

_LONGEST_REASON = 1000


class Thrown(NamedTuple):
    trigger: Trigger
    name: str
    correlation: str
    payload: Any


def throw(run: Run, token: Token) -> None:
    node = run.node(token)
    variables = run.visible(token)
    thrown = [resolved(run, it, variables, token.variables) for it in node.triggers]
    send(run, token, thrown)
    if run.is_alive(token):
        _wind_up(run, token, [it.trigger for it in thrown])
    if not run.is_alive(token):
        run.count(node.id)


def resolved(run: Run, trigger: Trigger, variables: Values, inputs: Values) -> Thrown:
    payload: Any = dict(inputs)
    if trigger.payload is not None:
        payload = run.value(trigger.payload, variables)
    elif trigger.starts and not inputs:  # as for a call, or the new instance would know nothing
        payload = variables
    if trigger.kind not in ("message", "signal"):
        return Thrown(trigger, run.text(trigger.name, variables, "The code"), "", payload)
    address = catching.address(run, replace(trigger, value=None), variables)
    # The key is the receiver's expression, which may mean nothing to the sender.
    with contextlib.suppress(PerdureError):
        sent = payload if isinstance(payload, dict) else {}
        address = catching.address(run, trigger, variables | sent)
    return Thrown(trigger, *address, payload)


def send(run: Run, token: Token, thrown: Sequence[Thrown]) -> None:
    """What it throws may be the end of the token. Raises an error that is among them."""
    ordered = sorted(thrown, key=lambda it: it.trigger.kind in ("error", "failure"))
    sent = token.progress or 0  # a retry repeats nothing
    for done, (trigger, name, correlation, payload) in enumerate(ordered[sent:], sent):
        token.progress = done
        variables = payload if isinstance(payload, dict) else {}
        if trigger.kind == "signal":
            run.host.publish(Publication(name, payload, broadcast=True))
            signal(run, name, payload)
        elif trigger.kind == "message":
            private = trigger.to in run.state.partners and not (trigger.starts or correlation)
            run.host.publish(Publication(name, payload, correlation, private=private))
            if trigger.starts and trigger.to not in run.state.partners:
                run.state.partners.append(trigger.to)
        elif not run.is_alive(token):
            continue
        elif trigger.kind == "escalation":
            escalate(run, token, name, variables)
        elif trigger.kind == "error":
            raise BpmnError(name, payload if isinstance(payload, str) else "", variables)
        elif trigger.kind == "failure":
            raise ProcessError(name)


def signal(run: Run, name: str, payload: Any) -> None:
    for wait in list(run.signals.get(name, {}).values()):
        if wait.id in run.state.waits:
            catching.happened(run, wait, payload)


def escalate(run: Run, token: Token, code: str, variables: Values) -> None:
    if (found := catching.catcher(run, token, "escalation", code)) is not None:
        catching.catch(run, found, code, "", variables)
    elif run.state.called:
        run.host.escalate(code, variables)
        if _is_stopped_by(run, code):  # or it would work on until the caller's cancellation came
            catching.interrupt(run, run.ancestry(token)[-1])


def stopping(run: Run, call: Token) -> dict[str, bool]:
    """Which escalations of a called process would interrupt its call."""
    stops = {}
    for code in sorted({*run.graph.escalation_codes, *run.state.stopped_by}):
        found = catching.catcher(run, call, "escalation", code)
        if found is None:
            stops[code] = _is_stopped_by(run, code)
        else:
            stops[code] = found.event.interrupting and not found.event.all_triggers
    return stops


def _is_stopped_by(run: Run, code: str) -> bool:
    return run.state.stopped_by.get(code, run.state.stopped_by.get("", False))


def _wind_up(run: Run, token: Token, triggers: Sequence[Trigger]) -> None:
    kinds = {trigger.kind for trigger in triggers}
    if "cancel" in kinds:
        compensation.cancel(run, token)
        return
    for trigger in triggers:
        if trigger.kind == "compensate":
            compensation.begin(run, token, trigger)
    if "terminate" in kinds:
        run.clear(run.parent(token))
    else:
        run.then(token, "finish")


def fail(run: Run, token: Token, error: Exception) -> None:
    """The token could not take its stage."""
    if isinstance(error, BpmnError):
        found = catching.catcher(run, token, "error", error.code)
        caught = (error.code, error.message, dict(error.variables))
    else:
        found = catching.catcher(run, token, "failure")
        caught = (type(error).__name__, str(error), {})
    if found is not None:
        catching.catch(run, found, *caught)
    if run.is_alive(token):
        give_up(run, token, error)
    elif token.stage == "throw" and isinstance(error, BpmnError):
        run.count(token.node)


def give_up(run: Run, token: Token, error: Exception) -> None:
    node = run.node(token)
    where = f"{node.shown_as} ({' '.join(node.name.split())})" if node.name else node.shown_as
    if isinstance(error, BpmnError):
        what = f"Nothing catches the error {error}." if str(error) else "Nothing catches its error."
    elif isinstance(error, PerdureError):
        what = str(error)
    else:
        what = f"{type(error).__name__}: {error}"
    reason = f"At {where}: {what}"[:_LONGEST_REASON]
    run.wait(Incident(run.new_id(), token.id, node.id, reason))
    if isinstance(error, BpmnError) and (wanted := run.state.hands_back):
        own = run.ancestry(token)[-1].variables | error.variables
        variables = {name: it for name, it in own.items() if name in wanted or "" in wanted}
        error = BpmnError(error.code, error.message, variables)
    if run.state.fails or (run.state.called and isinstance(error, BpmnError)):
        is_ours = isinstance(error, ProcessError) or type(error).__module__.startswith(_OURS)
        run.error = ProcessError(reason) if is_ours else error


_OURS = "perdure.processes"
