"""The life of one journal of an instance: inputs go to the kernel until it ends or rolls over.

To roll over is to continue as new from the kernel's state. Timers, subscriptions, tasks and
children carry on. A step cannot, so once a journal is long, each input's new steps are kept back
to see whether none is running. Steps that always overlap need more: new ones are put off until the
rest have ended. If that takes too long, the next wait comes twice as late, and is twice as long.
"""

import asyncio
from typing import Any

from perdure.errors import BadValue, BpmnError
from perdure.processes.durable.binding import check_storable
from perdure.processes.durable.host import EngineHost
from perdure.processes.durable.opening import Opening, Saved
from perdure.processes.kernel.state import Values
from perdure.store.records import INCIDENT, Hold
from perdure.workflows.evolving import Continuing

# When a journal rolls over is part of the stored format: replay must come to the same decision.
INPUTS_PER_JOURNAL = 500
_BYTES_PER_INPUT = 100
_SHARE_OF_AGE = 0.01
_LONGEST_FIRST_WAIT_S = 300
_PAUSE_S = 0.001
_INCIDENTS_SHOWN = 3


class Driver:
    def __init__(self, host: EngineHost) -> None:
        self._host = host
        self._kernel = host.kernel
        self._instance = instance = host.instance
        self._loop: asyncio.AbstractEventLoop = instance.loop
        self._ended: asyncio.Future[None] = self._loop.create_future()
        self._turning = False
        self._pause: asyncio.TimerHandle | None = None
        self._troubled = False
        self._inputs = 0
        # A large state is dear to write, so it is written less often.
        self._roll_at = INPUTS_PER_JOURNAL + len(instance.started.input) // _BYTES_PER_INPUT
        self._wait_at = 0
        self._patience_s = 1.0
        self._impatience: asyncio.TimerHandle | None = None
        self._impatient = False
        host.on_input = self._turn
        if instance.started.generation:  # the journal before has told the caller how things stand
            own = next((it.reason for it in self._kernel.incidents.values()), None)
            host.calls.reported = host.calls.first_incident(own)
            self._troubled = bool(host.calls.reported)

    async def run(self) -> Values:
        try:
            self._host.inputs.appendleft(lambda: None)  # the kernel's beginning
            self._turn()
            await self._ended
        except (Exception, asyncio.CancelledError):
            self._wind_down()
            raise
        self._wind_down()
        if (error := self._kernel.run.error) is not None:
            if isinstance(error, BpmnError):
                check_storable(error)
            raise error
        return self._kernel.run.result or {}

    def _turn(self) -> None:
        """Called with each input. Waking a task for it would cost a tenth of a step."""
        if self._turning or self._ended.done():
            return
        self._turning = True
        try:
            self._take_inputs()
        except (Exception, Continuing) as error:
            self._ended.set_exception(error)
        finally:
            self._turning = False

    def _take_inputs(self) -> None:
        host, kernel = self._host, self._kernel
        while host.inputs:
            if self._pause is not None:
                self._pause.cancel()
                self._pause = None
            self._inputs += 1
            if self._inputs >= self._roll_at + len(kernel.state.waits) and host.deferred is None:
                host.deferred = {}
            host.inputs.popleft()()
            if not kernel.advance():
                self._pause = self._loop.call_later(_PAUSE_S, host.take, lambda: None)
            elif kernel.ended:
                self._ended.set_result(None)
                return
            elif not host.inputs:
                self._settle()

    def _settle(self) -> None:
        """All tokens wait."""
        host, incidents = self._host, self._kernel.incidents
        if host.listen(retries=bool(incidents or host.calls.troubles)):
            return
        if incidents or host.calls.troubles or self._troubled:
            self._show_incidents()
        if host.deferred is not None:
            self._try_to_roll_over()

    def _show_incidents(self) -> None:
        incidents, troubles = self._kernel.incidents, self._host.calls.troubles
        first = zip(range(_INCIDENTS_SHOWN), incidents.values(), strict=False)
        others = zip(range(_INCIDENTS_SHOWN), troubles.values(), strict=False)
        reasons = [*(it.reason for _, it in first), *(it for _, it in others)][:_INCIDENTS_SHOWN]
        more = len(incidents) + len(troubles) - len(reasons)
        reason = "\n".join([*reasons, f"And {more:,} more."] if more else reasons)
        if self._kernel.state.called:
            self._host.calls.report_incident(reasons[0] if incidents else None)
        self._troubled = bool(reason)
        if reason and self._instance.stream.sealer.codec is not None:  # it may quote values
            reason = "A task has failed, and `perdure show --codec` tells how."
        self._instance.impasse = Hold(INCIDENT, reason) if reason else None

    def _try_to_roll_over(self) -> None:
        host, invocations = self._host, self._instance.invocations
        only_children = len(host.calls.waits) == len(invocations.open)
        if only_children and all(it.attempt for it in reversed(host.running.values())):
            children = host.running
            saved = Saved(self._kernel.state, troubles=host.calls.troubles)
            saved.children = {wait: invocations.id_of(it) for wait, it in children.items()}
            try:
                packed = self._pack(Opening(self._kernel.run.process.id, saved=saved))
            except BadValue:  # it is too large for one entry, but may shrink again
                self._roll_at = 2 * self._inputs
                self._put_off()
                return
            for child in children.values():
                invocations.bequeath(child)
            self._instance.impasse = None
            raise Continuing(self._instance.workflow, packed)
        if self._impatient:
            self._put_off()
        elif self._inputs < self._wait_at:
            host.start_deferred()
        elif host.deferred and self._impatience is None:
            # Slow steps make an old journal, and need a longer wait.
            by_age = min(_SHARE_OF_AGE * self._loop.time(), _LONGEST_FIRST_WAIT_S)
            self._patience_s = max(self._patience_s, by_age)
            self._impatience = self._loop.call_later(self._patience_s, host.take, self._give_up)

    def _give_up(self) -> None:
        self._impatient = True

    def _put_off(self) -> None:
        if self._impatience is not None:
            self._impatience.cancel()
        self._impatience, self._impatient = None, False
        self._wait_at, self._patience_s = 2 * self._inputs, 2 * self._patience_s
        self._host.start_deferred()

    def _pack(self, opening: Opening) -> Any:
        return self._instance.workflow.signature.pack((), {"opening": opening})

    def _wind_down(self) -> None:
        self._instance.impasse = None
        self._host.close_all()
