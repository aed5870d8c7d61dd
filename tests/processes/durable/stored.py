"""Instances that are under way in `stored-1.sql`. Never change what the handlers do.

`python -m tests.processes.durable.stored` prints such a store as SQL. Keep the old ones when you
add one: they are what a user has after an upgrade.
"""

import asyncio
import contextlib
import sqlite3
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import perdure
from perdure.testing import SkippingClock
from tests.processes.cacao import books
from tests.processes.durable.watching import complete, held
from tests.support import diagrams as d

BEGAN = datetime(2026, 1, 1, tzinfo=UTC)
PASSES = 520  # enough to roll over
CALLED = "playbook--6a1d4c2e-9b3f-4e57-8c10-2f7e5b9d3a64"


def diagram():
    booking = d.transaction(
        "booking",
        "start_booking -> hotel -> flight -> confirm -> xor_confirmed -[confirmed]-> end_booked",
        "xor_confirmed -[default]-> give_up",
        d.undo("hotel"),
        d.undo("flight"),
        d.user("confirm"),
        d.end("give_up", d.cancel()),
    )
    order = d.process(
        "start -> and_split -> booking -> xor_booked -> and_join -> total -> end",
        "cancelled -> xor_booked",
        "and_split -> or_split -[amount > 10]-> approve -> or_join -> and_join",
        "or_split -[amount != 0]-> xor_limit -[amount > 0 and amount < 100]-> charge",
        "charge -> xor_paid -> or_join",
        "xor_limit -[amount < 0]-> refund -> xor_paid",
        "or_split -[amount = 0]-> thank -> or_join",
        "nudge -> remind",
        "and_split -> race -> paid -> xor_raced -> and_join",
        "race -> overdue -> xor_raced",
        "and_split -> ship -> and_join",
        "late -> apologise",
        "and_split -> count -> xor_counted -[n < passes]-> count",
        "xor_counted -[default]-> ready -> and_join",
        "and_split -> both -> and_join",
        "and_split -> quotes -> and_join",
        booking,
        d.boundary("cancelled", "booking", d.cancel()),
        d.user("approve", d.mapping({"asked": "amount"}, {"approved": "ok"})),
        d.boundary("nudge", "approve", d.timer("R3/PT1H"), interrupting=False),
        d.catch("paid", d.message("paid", "id")),
        d.catch("overdue", d.timer("P30D")),
        d.call("ship", "parcel", d.each("items", output="label")),
        d.boundary("late", "ship", d.escalation("LATE"), interrupting=False),
        d.script("count", "n", "n + 1"),
        d.catch("ready", d.conditional("approved = true")),
        d.catch("both", d.signal("open"), d.message("stock", "id"), parallelMultiple=True),
        d.receive(
            "quotes",
            "quote",
            d.each("items", output="price", into="prices", sequential=True),
            key="id",
        ),
        d.script("total", "total", "sum(prices)"),
        d.event_sub(
            "on_note",
            "noted -> file_note",
            d.start("noted", d.message("note", "id"), interrupting=False),
        ),
        id="order",
    )
    parcel = d.process(
        "start_parcel -> pack -> slow -> label_it -> end_parcel",
        d.user("pack"),
        d.throw("slow", d.escalation("LATE")),
        d.script("label_it", "label", "upper case(item)"),
        id="parcel",
    )
    return order, parcel


def playbooks():
    steps = {"while": books.loop("__n__:value < 3", "probe", "branches")}
    book = books.playbook(
        "while",
        books.variables(n=0, verdict="unknown", blocked=False),
        probe=books.action("passed"),
        branches=books.parallel("judge", "block", "wait", then="bad"),
        judge=books.action(
            on_success="end1", on_failure="end1", timeout=10**9, out_args=["__verdict__"]
        ),
        block=books.step("playbook-action", "end2", playbook_id=CALLED, out_args=["__blocked__"]),
        wait=books.action("end3", delay=2 * 3_600_000),
        bad=books.branch("__verdict__:value = 'bad'", "report", then="end"),
        report=books.action("end4"),
        **steps,
        **dict.fromkeys(["passed", "end1", "end2", "end3", "end4"], books.END),
    )
    header = {"id": CALLED, **books.variables(blocked=False)}
    return book, books.playbook("firewall", header, firewall=books.action(out_args=["__blocked__"]))


def loaded(folder, done):
    """The process and the playbook. Their handler adds each element's id to `done`."""

    async def handle(job):
        done.append(job.element_id)
        return {"__n__": job.variables["__n__"] + 1} if job.element_id == "probe" else None

    desk, (book, called) = books.Desk(folder), playbooks()
    order, calls = (
        d.write(folder, *diagram(), name="order.bpmn"),
        [desk.save(called, "called.json")],
    )
    return [
        perdure.load(order, handlers={"*": handle}),
        perdure.load(
            desk.save(book), None, dict.fromkeys(["probe", "wait", "report"], handle), calls
        ),
    ]


async def begin(folder):
    order, book = loaded(folder, [])
    clock = SkippingClock(BEGAN, grace=None)
    async with perdure.Runtime(folder / "store.db", [order, book], clock=clock) as runtime:
        await runtime.start(book, key="playbook")
        for key, passes in (("short", 2), ("rolled", PASSES)):
            given = {"id": key, "amount": 500, "items": ["a", "b"], "n": 0, "passes": passes}
            execution = await runtime.start(order, given, key=key)
            await clock.skip(0)
            await runtime.publish("note", correlation=key)
            await runtime.publish("stock", correlation=key)
            await runtime.publish("quote", {"price": 3}, correlation=key)
            await clock.skip(0)
            packing = [it for it in await runtime.tasks(key) if it.element == "pack"]
            await runtime.task(packing[-1].id).complete({})
            await held(execution)
        await clock.skip(3601)
    async with perdure.Runtime(folder / "store.db", clock=clock) as client:
        await client.prune(0)  # the first journal of "rolled" is long
        await complete(client, "confirm", "short", confirmed=False)  # no worker has read this


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        asyncio.run(begin(Path(directory)))
        with contextlib.closing(sqlite3.connect(f"{directory}/store.db")) as db:
            for pragma in ("application_id", "user_version"):
                print(f"PRAGMA {pragma} = {db.execute(f'PRAGMA {pragma}').fetchone()[0]};")
            print(*db.iterdump(), sep="\n")
