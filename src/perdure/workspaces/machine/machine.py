"""A workspace's inputs. Each has its full effect, and then the parent hears what it needs to."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from msgspec import Raw

from perdure.errors import Refused
from perdure.workspaces import events as ev
from perdure.workspaces import mail, rules
from perdure.workspaces.machine import (
    envelopes,
    gates,
    integration,
    lifecycle,
    reports,
    tree,
    verdicts,
    waits,
    work,
)
from perdure.workspaces.machine.turn import LATER, Port, Turn
from perdure.workspaces.mail import Request
from perdure.workspaces.state import Timer, TimerKind, Workspace

Handler = Callable[[Turn, Request, Any], object]

_BY_AGENT: dict[type, Handler] = {
    mail.Emit: lifecycle.emit,
    mail.Read: lifecycle.read,
    mail.Send: envelopes.send,
    mail.Checkpoint: work.checkpoint,
    mail.Spend: work.spend,
    mail.Finish: work.finish,
    mail.Await: waits.wait,
    mail.Withdraw: waits.withdraw,
    mail.Create: tree.create,
    mail.Order: tree.order,
    mail.Batch: tree.batch,
    mail.Integrate: integration.integrate,
    mail.Resolve: integration.resolve,
    mail.Approve: gates.approve,
    mail.Escalate: gates.escalate,
}
_FROM_ABOVE: dict[type, Handler] = {
    mail.Abort: lifecycle.abort,
    mail.Suspend: lifecycle.suspend,
    mail.Resume: lifecycle.resume,
    mail.Migrate: lifecycle.migrate,
    mail.Recall: lifecycle.recall,
    mail.Prioritize: lifecycle.prioritize,
    mail.Transfer: lifecycle.transfer,
    mail.Grant: lifecycle.grant,
    mail.Settle: lifecycle.settle,
    mail.Orphan: lifecycle.orphan,
    mail.Adopt: lifecycle.adopt,
    mail.RaiseBudget: work.raise_budget,
    mail.Revoke: envelopes.revoke,
    mail.Inject: envelopes.inject,
    mail.Order: tree.order,
}


def _timed_out(turn: Turn, _: str) -> None:
    lifecycle.fail(turn, "conflict_timeout" if turn.it.state == "conflicted" else "timeout")


def _meter(turn: Turn, _: str) -> None:
    turn.record(ev.ComputeMetered())
    work.enforce(turn)


def _silent(turn: Turn, _: str) -> None:
    turn.record(ev.LivenessWarning(turn.it.spec.liveness_interval or 0, turn.it.heard_at))
    turn.notice("liveness_warning")


_TIMERS: dict[TimerKind, Callable[[Turn, str], None]] = {
    "timeout": _timed_out,
    "compute": _meter,
    "liveness": _silent,
    "grace": lambda turn, _: lifecycle.fail(turn, "graceful_termination_expired"),
    "redelivery": envelopes.redeliver,
    "adoption": lifecycle.seek_adoption,
    "gate": verdicts.gate_ran_out,
    "escalation": verdicts.escalation_ran_out,
}


class Machine:
    def __init__(self, workspace: Workspace, port: Port) -> None:
        self.workspace = workspace
        self._turn = Turn(workspace, port, self._handle)

    def begin(self, now: int, after_crash: bool) -> None:
        """It has been loaded: do what its trail leaves undone."""
        it = self.workspace
        with self._input(it.length - 1, now) as turn:
            if it.length == 1 and it.parent is not None and "send:query" in it.permissions:
                turn.record(ev.PortRightCreated(ev.Right(turn.new_id(), "send", it.parent)))
            if it.state == "idle" and (it.parent is None or "receive" not in it.permissions):
                lifecycle.activate(turn, "created")
            elif after_crash:
                turn.record(ev.WorkspaceRecovered())
                if "coordinate" in it.permissions:
                    turn.remark("recovered")
            if (signal := it.owed) is not None:
                told = (signal.type, now, signal.reason)
                turn.signals.append(ev.SignalDelivered(signal.signal_id, it.id, *told))
                lifecycle.follow_signal(turn)

    def take(self, item: mail.Mail, cause: str, now: int) -> None:
        with self._input(cause, now) as turn:
            if isinstance(item, Request):
                self._handle(item)
            elif isinstance(item, mail.Delivery):
                envelopes.arrive(turn, item)
            elif isinstance(item, mail.Receipt):
                envelopes.receipt_came(turn, item)
            else:
                reports.hear(turn, item)

    def answered(
        self, task: str, variables: dict[str, Any], refusal: str | None, cause: str, now: int
    ) -> None:
        with self._input(cause, now) as turn:
            verdicts.answered(turn, task, variables, refusal)

    def agent_ended(self, outcome: Raw | str, cause: str, now: int) -> None:
        """With its result, or with why it failed."""
        it = self.workspace
        with self._input(cause, now) as turn:
            execution = it.execution
            turn.record(ev.AgentEnded(f"{it.id}~:{it.bindings - 1}"))
            if execution is None:
                lifecycle.finish_migration(turn)
            elif it.state not in ("integrating", "conflicted"):
                last = mail.Emit("failed", outcome) if isinstance(outcome, str) else None
                self._handle(Request("", last or mail.Finish(Raw(outcome)), execution))

    def fire(self, timer: Timer, now: int) -> None:
        with self._input(self.workspace.length - 1, now) as turn:
            _TIMERS[timer[0]](turn, timer[1])

    @contextlib.contextmanager
    def _input(self, cause: int | str, now: int) -> Iterator[Turn]:
        it, turn = self.workspace, self._turn
        turn.cause, turn.now = cause, now
        state, charges, signals = it.state, it.charges, len(it.signals)
        yield turn
        if state in rules.PAUSED:  # its children may have gone on spending
            work.enforce(turn)
        self._go_on()
        if it.state != state or len(it.signals) > signals:
            turn.port.ring()
        changed = it.state != state or it.charges != charges or turn.adopted
        if it.parent and (changed or turn.signals or turn.answers) and not turn.orphaned:
            turn.port.post(it.parent, reports.report(turn))
        turn.signals, turn.answers, turn.adopted = [], [], False

    def _go_on(self) -> None:
        """Whatever was waiting for what has just happened."""
        it, turn = self.workspace, self._turn
        while (it.deferred or it.queued) and not it.is_final and it.state not in rules.PAUSED:
            ready = (what for what in ("envelope", "signal") if what in it.deferred)
            until = next(filter(functools.partial(waits.can_take, turn), ready), "resume")
            if envelopes.deliver_queued(turn):
                continue
            if (request := turn.take_deferred(until)) is None:
                return
            self._handle(request)

    def _handle(self, request: Request) -> None:
        it, turn, command = self.workspace, self._turn, request.command
        own = request.user is None and request.via is None
        try:
            handler = (_BY_AGENT if own else _FROM_ABOVE).get(type(command))
            if handler is None:
                raise Refused("permission_denied", f"That caller cannot {mail.name_of(command)}.")
            if own:
                self._require_agent(request)
            # A workflow just stops at its next call. Any other agent is told why it cannot go on.
            stops = own and it.state == "suspended" and handler is not waits.withdraw
            if stops and (request.execution or request.cleared):
                value = turn.defer(request, "resume")
            else:
                value = handler(turn, request, command)
        except Refused as error:
            if not it.is_final:
                denial = (mail.name_of(command), error.rule, error.message)
                turn.record(ev.CapabilityDenied(*denial))
                if own and not request.id and it.agent and not it.running:  # its agent is no more
                    lifecycle.fail(turn, f"{error.rule}: {error.message}")
            turn.refuse(request, error)
        else:
            if value is not LATER:
                turn.answer(request, value)

    def _require_agent(self, request: Request) -> None:
        it, caller = self.workspace, request.execution
        if caller is None and it.agent is not None:
            raise Refused("permission_denied", f"The agent of {it.id} is a workflow, and only it.")
        if caller is not None and not f"{caller}~".startswith(f"{it.execution}~"):
            raise Refused("agent_replaced", f"{it.id} has been given another agent.")
