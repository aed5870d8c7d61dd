"""Damage to a stored stream is found when it is loaded, and costs no other stream anything."""

import pytest

import perdure
from perdure.journal import events
from perdure.journal.entries import HASH_LENGTH, seal
from perdure.journal.system import RecoveryCompleted
from perdure.store.locations import is_postgres
from tests.engine import jobs
from tests.support.stores import histories, replaced, sql, system_events, until

VICTIM = "(SELECT id FROM perdure_streams WHERE key = 'victim')"
OTHER = "(SELECT id FROM perdure_streams WHERE key = 'other')"
INSERT = "INSERT INTO perdure_chunks (stream, sequence, body)"


@perdure.workflow
async def three_then_wait(folder: str) -> str:
    for name in ("first", "second", "third"):
        await jobs.mark(folder, name)
    return await jobs.mark(folder, await perdure.receive("go"))


@pytest.fixture
async def waiting(store, folder):
    """Two executions, each with chunks that start at entries 0, 4, 9 and 14."""
    async with perdure.Runtime(store, [three_then_wait]) as runtime:
        for key in ("victim", "other"):
            await runtime.start(three_then_wait, folder, key=key)

        async def both_wait():
            return all(
                len(it.entries) == 17 for it in (await histories(store, "execution")).values()
            )

        await until(both_wait)


def edit(store, script):
    for statement in script.split(";"):
        sql(store, statement)


def forge(store, event, hlc_step):
    """Append an entry with a sound hash, as a faulty writer would."""
    ((row, length, head, hlc),) = sql(
        store, "SELECT id, length, hash, hlc FROM perdure_streams WHERE key = 'victim'"
    )
    line = seal(head, (length, hlc + hlc_step, 0, "forged", event))
    sql(store, f"{INSERT} VALUES (?, ?, ?)", row, length, line)
    lengthen = "UPDATE perdure_streams SET length = length + 1, hash = ? WHERE id = ?"
    sql(store, lengthen, line[:HASH_LENGTH], row)


def chunk(sequence, stream=VICTIM):
    return f"stream = {stream} AND sequence = {sequence}"


DAMAGE = {
    "an edit": (
        f"UPDATE perdure_chunks SET body = {{edited}} WHERE {chunk(4)}",
        ("CHAIN", 4),
    ),
    "garbage": (f"UPDATE perdure_chunks SET body = {{garbage}} WHERE {chunk(9)}", ("CHAIN", 9)),
    "missing entries": (f"DELETE FROM perdure_chunks WHERE {chunk(4)}", ("S-1", 4)),
    "reordering": (f"UPDATE perdure_chunks SET sequence = 10 WHERE {chunk(4)}", ("S-1", 4)),
    "foreign entries": (
        f"UPDATE perdure_chunks SET body = (SELECT body FROM perdure_chunks"
        f" WHERE {chunk(9, OTHER)}) WHERE {chunk(9)}",
        ("CHAIN", 9),
    ),
    "a whole foreign stream": (
        f"""
        DELETE FROM perdure_chunks WHERE stream = {VICTIM};
        {INSERT} SELECT {VICTIM}, sequence, body FROM perdure_chunks WHERE stream = {OTHER};
        UPDATE perdure_streams SET hash = (SELECT hash FROM perdure_streams WHERE key = 'other')
        WHERE key = 'victim'
        """,
        ("INV-6", 0),
    ),
    "a fork": (
        f"{INSERT} SELECT {VICTIM}, {{again}}, body FROM perdure_chunks WHERE {chunk(14, OTHER)}",
        ("S-1", 17),
    ),
    "a lost tail": (f"DELETE FROM perdure_chunks WHERE {chunk(14)}", ("HEAD", 14)),
    "no entries at all": (f"DELETE FROM perdure_chunks WHERE stream = {VICTIM}", ("HEAD", 0)),
    "a wrong head": (
        "UPDATE perdure_streams SET length = 99, hlc = {late} WHERE key = 'victim'",
        ("HEAD", 17),
    ),
    "a wrong status": (
        "UPDATE perdure_streams SET status = 'resting' WHERE key = 'victim'",
        ("INV-4", None),
    ),
}


@pytest.mark.guarantee("REC-2", "EI-2", "EI-3", "EI-7")
@pytest.mark.parametrize("damage", DAMAGE)
async def test_damage_holds_its_stream_while_the_others_run(store, folder, waiting, damage):
    script, (rule, sequence) = DAMAGE[damage]
    if is_postgres(store):  # which refuses a value of the wrong type, and a sequence twice
        values = {"garbage": r"'\x00ff'", "late": -1, "again": 15}
    else:
        values = {"garbage": "x'00ff'", "late": "'late'", "again": 14}
    edit(store, script.format(edited=replaced(store, "body", "first", "worst"), **values))
    found = await histories(store)
    assert (found["victim"].damage.rule, found["victim"].damage.sequence) == (rule, sequence)

    async with perdure.Runtime(store, [three_then_wait]) as runtime:
        victim, other = runtime.execution("victim"), runtime.execution("other")
        await victim.signal("go", "hurt")
        await other.signal("go", "well")
        assert await other.result() == "well"
        for _ in range(2):  # a release repairs nothing
            with pytest.raises(perdure.Held, match=rule) as held:
                await victim.result()
            assert held.value.kind == "damaged"
            assert await victim.release()
    assert [run["name"] for run in jobs.runs(folder)][6:] == ["well"]
    after = (await histories(store))["victim"]
    assert (after.entries, after.problems) == (found["victim"].entries, found["victim"].problems)


@pytest.mark.guarantee("REC-2", "REC-16")
async def test_an_entry_out_of_order_is_quarantined_and_the_rest_runs(store, waiting):
    forge(store, events.CancelRequested("from the past"), hlc_step=-1)
    edit(store, "UPDATE perdure_streams SET wake_at = -1 WHERE key = 'victim'")  # as a crash does
    async with perdure.Runtime(store, [three_then_wait]) as runtime:
        await runtime.execution("victim").signal("go", "well")
        assert await runtime.execution("victim").result() == "well"
    history = (await histories(store))["victim"]
    assert [(p.rule, p.sequence, p.quarantined) for p in history.problems] == [("CLK-1", 17, True)]
    assert history.entries[17].event == events.CancelRequested("from the past")
    assert (await system_events(store, RecoveryCompleted))[-1].quarantined_entries == 1


@pytest.mark.guarantee("REC-2", "REC-16")
async def test_an_entry_after_the_end_is_quarantined_and_the_result_stands(store, waiting):
    async with perdure.Runtime(store, [three_then_wait]) as runtime:
        await runtime.execution("victim").signal("go", "well")
        await runtime.execution("victim").result()
    forge(store, events.ExecutionCancelled("afterwards"), hlc_step=1)
    problems = (await histories(store))["victim"].problems
    assert {(p.rule, p.quarantined) for p in problems} == {("S-3", True), ("S-4", True)}
    async with perdure.Runtime(store) as client:
        assert await client.execution("victim").result() == "well"
        info = await client.execution("victim").info()
        assert (info.result, info.cancel_reason) == ("well", None)


async def test_an_edited_result_is_never_handed_out(store):
    async with perdure.Runtime(store, [jobs.counting]) as runtime:
        await (await runtime.start(jobs.counting, 3, key="k")).result()
    edited = replaced(store, "body", '"result":3', '"result":9')
    edit(store, f"UPDATE perdure_chunks SET body = {edited}")
    async with perdure.Runtime(store) as client:
        for ask in (client.execution("k").result, client.execution("k").info):
            with pytest.raises(perdure.StoreDamaged, match="CHAIN at entry 16"):
                await ask()
