import json

import pytest

from tests.cli import flows, plant


@pytest.fixture
def deployed(shell, through_api):
    """Executions of `plant`: `failed`, its unfinished fork `open`, and `old` on greet@1."""

    async def fail(runtime):
        with pytest.raises(ConnectionError):
            await (await runtime.start(plant.checkout, key="failed")).result()

    async def leave_open(runtime):
        await runtime.execution("failed").fork("open")
        await runtime.start(plant.greet_v1, key="old")
        await runtime.start(flows.noisy, key="other")

    through_api(fail, [plant.checkout])
    through_api(leave_open)
    return shell


def edit(shell, old, new):
    shell.write("next.py", shell.read("plant.py").replace(old, new))


def test_code_that_fits_passes_and_nothing_runs_or_is_written(deployed):
    tables = ("streams", "chunks", "nodes", "schedules", "clock")
    before = [deployed.sql(f"SELECT * FROM perdure_{table}") for table in tables]
    assert deployed("replay", "plant").stdout.splitlines() == [
        "Checked 2 journals: 2 fit.",
        "Skipped 1 whose code is not in these modules (noisy@1).",
    ]
    assert [deployed.sql(f"SELECT * FROM perdure_{table}") for table in tables] == before
    assert deployed.read("marks") == "reserve\npay\n"


def test_a_difference_is_shown_with_its_line_of_source(deployed):
    edit(deployed, 'mark("reserve")', 'mark("hold")')
    key, difference, place, line, summary, _ = deployed(
        "replay", "next", code=1
    ).stdout.splitlines()
    assert key == "open (checkout@1)"
    assert difference.startswith("""  At entry 1 the journal calls step 'mark' with {"word":"res""")
    assert """the code now calls step 'mark' with {"word":"hold"}""" in difference
    assert deployed.read("next.py").splitlines()[int(place.rpartition(":")[2]) - 1] == line
    assert 'mark("hold")' in line
    assert summary == "Checked 2 journals: 1 fits, 1 differs."
    found = deployed.objects("replay", "next", "--finished", code=1)
    assert [it["key"] for it in found if it["verdict"] == "differs"] == ["failed", "open"]


def test_a_version_that_is_gone_matters_only_while_an_execution_needs_it(deployed):
    edit(deployed, "version=1", "version=3")
    assert "no longer has greet@1" in deployed("replay", "next", code=1).stdout
    deployed("terminate", "old")
    assert "Skipped 2" in deployed("replay", "next", "--finished").stdout


def test_what_is_named_must_be_checked(deployed):
    assert deployed.object("replay", "plant", "--key", "failed")["verdict"] == "fits"
    assert "no workflow 'noisy'" in deployed("replay", "plant", "--key", "other", code=1).stdout
    assert "No execution has the key" in deployed.refusal("replay", "plant", "--key", "nope")


def test_a_missing_store_is_no_success_and_is_not_made(shell):
    assert "no store" in shell.refusal("replay", "plant", code=3)
    assert not shell.store.exists()


def test_a_damaged_journal_does_not_stop_the_others_being_checked(deployed):
    deployed.edit_journal("open", "reserve", "rescind")
    assert "1 fits, 1 is damaged" in deployed("replay", "plant", code=3).stdout


def test_an_exported_journal_is_checked_without_a_store(deployed):
    exported = deployed("journal", "failed", "--json").stdout
    deployed.store.unlink()
    (deployed.directory / "k.jsonl").write_text(exported, encoding="utf-16", newline="\r\n")
    deployed.write("edited.jsonl", exported.replace("reserve", "rescind"))
    both = deployed.objects(
        "replay", "plant", "--file", "k.jsonl", "--file", "edited.jsonl", code=3
    )
    assert [it["verdict"] for it in both] == ["fits", "damaged"]
    edit(deployed, 'mark("pay")', "asyncio.sleep(1)")
    done = deployed("replay", "next", "--file", "-", "--json", stdin=exported, code=1)
    assert "the code now sets a timer" in json.loads(done.stdout)["message"]
    assert "It is empty" in deployed.refusal("replay", "plant", "--file", "-")
    assert "replay plant.py. Line 1" in deployed.refusal("replay", "plant", "--file", "plant.py")
    assert not deployed.store.exists()
