"""Progress on a terminal. It takes one line of stderr, and leaves nothing behind."""

import asyncio
import contextlib
import sys
import time
from collections.abc import AsyncIterator, Callable, Iterator

from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, SpinnerColumn
from rich.spinner import Spinner
from rich.text import Text

from perdure.cli import output, wording
from perdure.cli.activity import Activity, Child, Signal, Step, Timer
from perdure.cli.elements import Names, is_process
from perdure.cli.following import Follower
from perdure.clock import physical_ms
from perdure.errors import NotFound, StoreError
from perdure.store.port import Store

_REFRESH_S = 0.2
_SPINNER = Spinner("dots").frames


@contextlib.contextmanager
def bar(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Gives the function that moves the bar on."""
    if not output.shows_progress():
        yield lambda _: None
        return
    columns = (SpinnerColumn(), label, BarColumn(), MofNCompleteColumn())
    with Progress(*columns, console=output.progress_console(), transient=True) as progress:
        task = progress.add_task(label, total=total)
        yield lambda amount: progress.advance(task, amount)


@contextlib.asynccontextmanager
async def following(store: Store, key: str) -> AsyncIterator[None]:
    """Show what an execution is doing, whichever worker runs it."""
    if not output.shows_progress():
        yield
        return
    # What the code prints to the terminal goes above the line. What it prints to a pipe stays.
    with Live(
        console=output.progress_console(),
        auto_refresh=False,
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as live:
        task = asyncio.create_task(_follow(store, key, live))
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])


async def _follow(store: Store, key: str, live: Live) -> None:
    follower = Follower(store, key)
    with contextlib.suppress(StoreError, NotFound):  # the runtime meets it too, and reports it
        while True:
            await follower.refresh()
            record, activity = follower.record, follower.activity
            # Where time is skipped, the journal is ahead of this machine's clock.
            now = max(int(time.time() * 1000), physical_ms(record.head.hlc))
            words = summary(activity, now, follower.names)
            if record.queued:
                words = f"waiting for {activity.admission(now)}"
            frame = _SPINNER[int(time.monotonic() / _REFRESH_S) % len(_SPINNER)]
            line = Text.assemble((frame, "cyan"), " ", output.harmless(words))
            line.truncate(live.console.width - 1, overflow="ellipsis")
            live.update(line, refresh=True)
            await asyncio.sleep(0 if follower.behind else _REFRESH_S)


def summary(activity: Activity, now: int, elements: Names) -> str:
    pending = activity.waiting_for()
    steps = [it for it in pending if isinstance(it, Step)]
    parts = [f"{wording.count(activity.steps_done, 'step')} done"]
    if activity.started is not None and activity.started.generation:
        parts.insert(0, f"generation {activity.started.generation:,}")
    if activity.children_done:
        parts.append(f"{wording.count(activity.children_done, 'child', 'children')} done")
    begun = [step for step in steps if step.retry_at is None]
    for queue in dict.fromkeys(step.queue for step in begun):
        names = [elements.get(step.name, step.name) for step in begun if step.queue == queue]
        where = "flight" if queue is None else f"queue {queue!r}"
        parts.append(f"{len(names):,} in {where} ({wording.names(names)})")
    if activity.retries:
        parts.append(wording.count(activity.retries, "retry", "retries"))
    if retries := [(it.retry_at, it.name) for it in steps if it.retry_at is not None]:
        when, name = min(retries)
        parts.append(f"{elements.get(name, name)} again {wording.due(when, now)}")
    if children := [it.name for it in pending if isinstance(it, Child)]:
        number = wording.count(len(children), "child", "children")
        parts.append(f"waiting for {number} ({wording.names(children)})")
    signals = [it.name for it in pending if isinstance(it, Signal)]
    if is_process(activity.started):  # it takes each under two names, and has some of its own
        topics = [topic for it in signals if (topic := it.rpartition("~")[0])]
        if topics:
            parts.append(f"waiting for {wording.names(elements.get(it, it) for it in topics)}")
    elif signals:
        parts.append(f"waiting for signal {wording.names(map(repr, signals))}")
    if timers := [it.fire_at for it in pending if isinstance(it, Timer)]:
        parts.append(f"timer {wording.due(min(timers), now)}")
    return " · ".join(parts)
