from perdure.journal.system import LateArrival
from tests.support.stores import system_events, until


async def test_a_signal_for_an_execution_is_kept_with_the_late_arrivals(runtime, store):
    workspace = await runtime.start_workspace(key="team")
    await runtime.execution("team").signal("go")
    (late,) = await until(lambda: system_events(store, LateArrival))
    assert (late.key, b'"go"' in bytes(late.message)) == ("team", True)
    assert (await workspace.info()).state == "active"
