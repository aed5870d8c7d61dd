"""What `run` and `worker` share: a runtime that serves workflows until a signal stops it."""

import asyncio
import dataclasses
import os
import signal
from collections.abc import Callable, Coroutine, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from perdure.cli import exits, output, stores
from perdure.cli.contents import AnyWorkflow
from perdure.clock import Clock
from perdure.engine.limits import Limits
from perdure.errors import BadValue
from perdure.journal.sealing import PayloadCodec
from perdure.runtime import Runtime
from perdure.store.port import Store
from perdure.workflows.queues import Queue

if TYPE_CHECKING:
    from perdure.bus.link import Link


@dataclasses.dataclass(frozen=True)
class Service:
    workflows: Sequence[AnyWorkflow]
    queues: Sequence[Queue] | None
    codec: PayloadCodec | None
    lease: float
    drain: float
    limits: Limits
    retention: float | None = None
    clock: Clock | None = None
    links: "Sequence[Link]" = ()

    def __post_init__(self) -> None:
        self.runtime(stores.MEMORY)  # refuses what cannot work, while no store has been created

    def runtime(self, store: Store | str) -> Runtime:
        return Runtime(
            store,
            self.workflows,
            queues=self.queues,
            links=self.links,
            codec=self.codec,
            retention=self.retention,
            lease=self.lease,
            drain=self.drain,
            limits=self.limits,
            clock=self.clock,
        )


def parse_limits(settings: Iterable[str] | None) -> Limits:
    names = [field.name for field in dataclasses.fields(Limits)]
    chosen: dict[str, Any] = {}
    for setting in settings or ():
        name, equals, value = setting.partition("=")
        if not equals or name not in names:
            raise BadValue(
                f"--limit takes NAME=VALUE, not {setting!r}. The names: {', '.join(names)}."
            )
        try:
            number = float(value)
        except ValueError:
            raise BadValue(f"The limit {name} must be a number, not {value!r}.") from None
        chosen[name] = int(number) if number.is_integer() else number
    return Limits(**chosen)


async def until_signal(
    work: Coroutine[Any, Any, None], drain: float, farewell: Callable[[], str]
) -> int | None:
    """Do `work`, and cancel it at SIGINT or SIGTERM. Gives that signal, after the farewell.

    A second signal ends the process. The handlers are Python's own and not the event loop's,
    so that this works while a step blocks the loop.
    """
    task = asyncio.ensure_future(work)
    process = os.getpid()
    received: int | None = None

    def handle(number: int, _: object) -> None:
        nonlocal received
        if os.getpid() != process or task.done():  # a step's fork inherits this handler
            os._exit(exits.by_signal(number))
        if received is not None:
            output.interject(farewell())
            os._exit(exits.by_signal(number))
        received = number
        again = " Ctrl-C again stops at once." if number == signal.SIGINT else ""
        output.interject(f"Stopping: steps in flight get {drain:g} s to finish.{again}")
        task.get_loop().call_soon_threadsafe(task.cancel)

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handle)
    try:
        await task
    except asyncio.CancelledError:
        if received is None:
            raise
        output.note(farewell())
        return received
    return None
