"""Durable timers, behind `asyncio.sleep`, `timeout`, `wait_for` and `loop.call_later`."""

from typing import TYPE_CHECKING

from perdure.clock import LONGEST_MS, to_ms
from perdure.journal.events import TimerFired, TimerScheduled
from perdure.workflows.loop import TimerHandle
from perdure.workflows.recorder import same_promise

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance


class Timers:
    def __init__(self, instance: "Instance") -> None:
        self._instance = instance
        self._open: dict[int, tuple[TimerHandle, int]] = {}

    def __contains__(self, position: int) -> bool:
        return position in self._open

    def start(self, handle: TimerHandle, delay: float) -> None:
        if delay * 1000 > LONGEST_MS:
            return  # as good as never
        instance, recorder = self._instance, self._instance.recorder
        duration = to_ms(delay, "A delay")
        position = instance.promises.allocate()
        command = TimerScheduled(position, duration, recorder.now + duration)
        fire_at = recorder.act(command, same_promise).fire_at
        handle.position = position
        self._open[position] = (handle, recorder.sequence)
        instance.promises.open(position)
        instance.agenda.add(position, fire_at)

    def stop(self, position: int) -> None:
        if self._open.pop(position, None) is not None:
            self._instance.promises.close(position)
            self._instance.agenda.remove(position)

    def due(self, position: int) -> None:
        self._instance.take_input(TimerFired(position), cause=self._open[position][1])

    def fired(self, event: TimerFired) -> None:
        if event.promise_id not in self._open:
            why = f"The journal fires timer {event.promise_id}, but the code now cancels it."
            self._instance.recorder.unfit(why)
        self._instance.loop.fire(self._open[event.promise_id][0])
        self.stop(event.promise_id)
