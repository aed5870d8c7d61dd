"""A process that `run` has been asked for, with its children and the instances that it starts.

Those have the correlation id of the execution whose message or signal started them.
"""

import asyncio
import contextlib
from collections.abc import Coroutine, Sequence

from perdure.cli import answers, output, reports, stores, wording
from perdure.cli.activity import Child, Step, Timer
from perdure.cli.contents import AnyWorkflow
from perdure.cli.following import Follower, subscriptions_of
from perdure.engine.patience import persevere
from perdure.errors import CodecError, NotFound, StoreError
from perdure.journal.entries import ChainReader
from perdure.journal.status import Status
from perdure.runtime import Runtime, inspection
from perdure.store.port import Store
from perdure.store.records import INCIDENT, Selection, StreamRecord
from perdure.workflows import starters
from perdure.workflows.kind import EXECUTION

_POLL_S = 0.25
_SETTLING_POLL_S = 0.02
_MOST_CHILDREN = 20
"""Of each execution, that are asked which messages they wait for."""
_MOST_TOLD = 10
_A_MOMENT_MS = 100


class Circle:
    def __init__(
        self, runtime: Runtime, store: Store, key: str, served: Sequence[AnyWorkflow], location: str
    ) -> None:
        self._runtime, self._store, self._key, self._location = runtime, store, key, location
        everything = [it for main in served for it in (main, *main.companions)]
        self._cursors: dict[str, int | None] = {
            it.route: None for it in everything if it.topic_starts
        }
        self._starters = {starters.key_of(it) for it in everything if it.topic_starts}
        self._in_memory = location == stores.MEMORY
        self._roots = {key: None}
        self._followers: dict[str, Follower] = {}
        self._told: set[str] = set()

    async def accompany(self, ending: Coroutine[None, None, object]) -> bool:
        """Until the ending, say what only someone else can give. False if nobody ever could."""
        end, watch = asyncio.create_task(ending), asyncio.create_task(self._keep_announcing())
        try:
            await asyncio.wait([end, watch], return_when=asyncio.FIRST_COMPLETED)
            if not end.done() and watch.result():
                return False
            await end
            return True
        finally:
            end.cancel()
            watch.cancel()
            await asyncio.wait([end, watch])

    async def settle(self) -> None:
        """Wait until the instances that it has started have ended, or all wait."""
        if not self._cursors:
            return
        calm = 0
        while calm < 2:  # between two looks at one, another may have written to it
            await asyncio.sleep(_SETTLING_POLL_S)
            calm = calm + 1 if await self._is_calm() else 0
        left = (self._followers[key].record for key in self._roots if key != self._key)
        for record in [it for it in left if not it.closed][:_MOST_TOLD]:
            info = inspection.info_from(record, None)
            state = "waits" if info.hold is None else f"is {reports.status(info)[0]}"
            parts: list[output.Part] = [f"It started {info.key!r}, which {state}."]
            if not self._in_memory:
                command = wording.command("show", info.key, store=self._location)
                parts += [" To see why: ", (command, "bold")]
            output.note(*parts)

    async def _is_calm(self) -> bool:
        starting = [await self._has_mail(key) for key in self._starters]
        members, changed = await self._look(everyone=True)
        return not (changed or any(starting) or any([await self._is_busy(it) for it in members]))

    async def _is_stranded(self) -> bool:
        """Everything waits for the outside, which cannot reach a store in memory."""
        if not self._told or not await self._is_calm():
            return False
        waits = (wait for it in self._followers.values() for wait in it.activity.waiting_for())
        return not any(isinstance(it, Step | Timer) for it in waits)

    async def _keep_announcing(self) -> bool:
        """True once it is stranded."""
        with contextlib.suppress(StoreError, NotFound, CodecError):  # the runtime meets it too
            pending = False
            while True:
                await asyncio.sleep(_POLL_S)
                members, changed = await self._look()
                # Only once it is quiet: what comes at once from another instance is no news.
                if pending and not changed:
                    await self._announce(members)
                    if self._in_memory and await self._is_stranded():
                        return True
                pending = changed or self._in_memory or any(map(_has_unseen_children, members))
        return False

    async def _announce(self, members: list[Follower]) -> None:
        news: dict[str, tuple[str, str]] = {}
        for key in list(self._roots):
            for task in await self._runtime.tasks(key):
                command = answers.how_to("complete", task, self._location)
                news[task.id] = answers.task(task), command
        for member in members:
            if not member.record.closed and not _has_step(member):
                for it in await subscriptions_of(self._store, member.key, member.activity):
                    command = answers.how_to_publish(it, self._location)
                    news[f"{it.key} {it.name}"] = answers.message(it), command
        fresh = list(dict.fromkeys(it for id, it in news.items() if id not in self._told))
        self._told = set(news)
        for what, command in fresh[:_MOST_TOLD]:
            how = "" if self._in_memory else f"\n  {command}"
            output.note(("Waiting", "cyan"), f" for {what}", (how, "bold"))
        if len(fresh) > _MOST_TOLD and not self._in_memory:
            command = wording.command("show", self._key, store=self._location)
            output.note(f"And for {len(fresh) - _MOST_TOLD:,} more: ", (command, "bold"))

    async def _look(self, everyone: bool = False) -> tuple[list[Follower], bool]:
        await self._find_siblings()
        keys, members, changed = list(self._roots), [], False
        for key in keys:
            follower = self._followers.get(key) or Follower(self._store, key)
            try:
                changed |= await follower.refresh()
            except NotFound:  # a child that is about to be created
                changed = True
                continue
            members.append(follower)
            children = [it.key for it in follower.activity.waiting_for() if isinstance(it, Child)]
            keys += children if everyone else children[:_MOST_CHILDREN]
        self._followers = {it.key: it for it in members}
        return members, changed

    async def _find_siblings(self) -> None:
        if not self._cursors:
            return
        store = self._store
        own = await persevere(store.generation, self._key, 0)
        own = own or await inspection.find_execution(store, self._key)
        conversation = await self._conversation(own)
        for route, after in self._cursors.items():
            which = Selection(route=route, unfinished=True, created_from=own.created_at)
            async for record in inspection.selected(store, which, after):
                self._cursors[route], key = record.row, record.identity.key
                if "~" not in key and await self._conversation(record) == conversation:
                    self._roots[key] = None

    async def _conversation(self, record: StreamRecord) -> str | None:
        chunk, reader = (
            await persevere(self._store.chunk, record.row, 0),
            ChainReader(EXECUTION.decoder),
        )
        reader.feed(chunk.body.split(b"\n")[:1] if chunk else [])
        return next((it.origin.correlation_id for it in reader.entries if it.origin), None)

    async def _is_busy(self, member: Follower) -> bool:
        record = member.record
        if record.closed or (record.hold is not None and record.hold.kind != INCIDENT):
            return False
        if await self._has_mail(member.key):
            return True
        if record.hold is not None or record.queued:
            return False
        soon = self._runtime._engine().clock.now() + _A_MOMENT_MS
        timers = (it for it in member.activity.waiting_for() if isinstance(it, Timer))
        due = any(it.fire_at <= soon and it.duration < _A_MOMENT_MS for it in timers)
        return record.head.status != Status.BLOCKED or due or _has_step(member)

    async def _has_mail(self, key: str) -> bool:
        return bool((await persevere(self._store.inbox, key, 1)).messages)


def _has_unseen_children(member: Follower) -> bool:
    return sum(isinstance(it, Child) for it in member.activity.waiting_for()) > _MOST_CHILDREN


def _has_step(member: Follower) -> bool:
    return any(isinstance(it, Step) and it.retry_at is None for it in member.activity.waiting_for())
