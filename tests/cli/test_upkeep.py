import json
import shutil

import pytest

import perdure
from tests.engine import jobs
from tests.support.stores import histories

DONE = "(SELECT id FROM perdure_streams WHERE key = 'done')"


def rules(problems):
    return [(problem["key"], problem["rule"]) for problem in problems]


def test_a_digest_still_holds_after_streams_have_grown(used):
    made = used("verify", "--digest")
    used.write("heads", made.stdout)
    digest = json.loads(made.stdout.splitlines()[-1])["digest"]
    assert digest in made.stderr
    used("release", "held")
    used("signal", "held", "go", "true")
    used("run", "flows:approval", "--key", "held")
    assert digest in used("verify", "--against", "heads").stdout


def test_a_digest_catches_a_store_rewritten_with_fresh_hashes(shell):
    shell("run", "flows:twice", "--input", '{"number": 1}', "--key", "k")
    shell.write("heads", shell("verify", "--digest").stdout)
    (shell.directory / "perdure.db").unlink()
    shell("run", "flows:twice", "--input", '{"number": 1000}', "--key", "k")
    shell("verify")
    problems = shell.objects("verify", "--against", "heads", code=3)
    assert ("k", "DIGEST") in rules(problems)
    assert {problem["message"].split()[-1] for problem in problems} == {"digest", "store"}


def test_a_stream_deleted_in_part_or_whole_is_noticed(used):
    used.write("heads", used("verify", "--digest").stdout)
    used.sql("DELETE FROM perdure_streams WHERE key = 'done'")
    assert rules(used.objects("verify", code=3)) == [("perdure.db", "STORE")]
    used.sql("DELETE FROM perdure_chunks WHERE stream NOT IN (SELECT id FROM perdure_streams)")
    assert rules(used.objects("verify", "--against", "heads", code=3)) == [("done", "DIGEST")]


@pytest.mark.parametrize("cut", [slice(1, None), slice(None, -1), slice(0)])
def test_a_digest_that_has_lost_lines_is_refused(used, cut):
    used.write("heads", "\n".join(used("verify", "--digest").stdout.splitlines()[cut]))
    assert "verify --digest" in used.refusal("verify", "--against", "heads")


def test_reindex_corrects_statuses_and_leaves_broken_chains_alone(used):
    before = used.objects("list")
    used.sql("UPDATE perdure_streams SET status = 'running', closed = 0 WHERE key = 'done'")
    assert rules(used.objects("verify", code=3)) == [("done", "INV-4")]
    assert used.object("reindex")["corrected"] == ["done"]
    assert used.objects("list") == before
    used("verify")
    used.sql(f"DELETE FROM perdure_chunks WHERE stream = {DONE} AND sequence = 0")
    assert used.object("reindex", code=3)["unreadable"] == ["done"]


async def test_reindex_brings_back_a_lost_timer(shell):
    path = shell.directory / "perdure.db"
    async with perdure.Runtime(path, jobs.WORKFLOWS) as runtime:
        await runtime.start(jobs.patient, str(shell.directory), 2, key="k")
    shell.sql("UPDATE perdure_streams SET wake_at = NULL")
    shell("reindex")
    async with perdure.Runtime(path, jobs.WORKFLOWS) as runtime:
        assert await runtime.execution("k").result() == "timed out"


async def test_a_backup_taken_under_load_restores_and_finishes(shell):
    path, keys = shell.directory / "perdure.db", [f"job-{number}" for number in range(20)]
    async with perdure.Runtime(path) as client:
        for key in keys:
            await client.start(jobs.counting_until, str(shell.directory), key=key)
    worker = shell.spawn("worker", jobs.__file__)
    shell.wait_for_entry("InvokeCompleted", keys[-1])
    assert shell.object("backup", "copy.db")["entries"] > 100
    shell.stop(worker)
    copied, live = await histories(shell.directory / "copy.db"), await histories(path)
    for key in keys:
        assert copied[key].entries == live[key].entries[: len(copied[key].entries)]
    assert sum(len(live[key].entries) - len(copied[key].entries) for key in keys) > 0

    assert "already exists" in shell.refusal("restore", "copy.db")
    path.unlink()
    shell("restore", "copy.db")
    shell.write("enough", "")
    async with perdure.Runtime(path, jobs.WORKFLOWS) as runtime:
        for key in keys:
            assert await runtime.execution(key).result() > 0
    shell("verify")


def test_backup_and_restore_refuse_what_would_lose_data(used):
    assert "already exists" in used.refusal("backup", "flows.py")
    assert "directory exists" in used.refusal("backup", "missing/copy.db", code=3)
    assert "no file" in used.refusal("restore", "missing.db", "--store", "new.db")
    assert "not a perdure store" in used.refusal("restore", "flows.py", "--store", "new.db", code=3)
    used.write("new.db-wal", "left over")
    assert "new.db-wal" in used.refusal("restore", "perdure.db", "--store", "new.db")

    used.sql(f"DELETE FROM perdure_chunks WHERE stream = {DONE} AND sequence = 0")
    shutil.copy(used.directory / "perdure.db", used.directory / "damaged.db")
    assert rules(used.objects("restore", "damaged.db", "--store", "x.db", code=3))[0][0] == "done"
    assert not (used.directory / "x.db").exists()
