import pytest

import perdure
from tests.cli import plant

KEY = perdure.Encryption.generate_key()
BACKWARDS = """
print("on import")
class Backwards:
    def encode(self, data): return data[::-1]
    decode = encode
codec = Backwards()
"""


@pytest.fixture
def sealed(shell, through_api):
    """A store that is encrypted with KEY, which the shell does not have."""

    async def fill(runtime):
        with pytest.raises(ConnectionError):
            await (await runtime.start(plant.checkout, "secret", key="failed")).result()
        await (await runtime.start(plant.order, "secret", key="done")).result()
        await (await runtime.start(plant.tally, key="open")).ask("add", 1)

    workflows = [plant.checkout, plant.order, plant.tally]
    through_api(fill, workflows, codec=perdure.Encryption({"one": KEY}))
    return shell


def test_a_generated_key_seals_what_commands_write_and_opens_it_again(shell):
    shell.environment["PERDURE_KEYS"] = shell("keygen").stdout.strip()
    shell("start", "flows:approval", "--key", "k")
    shell("signal", "k", "go", '"secret"')
    assert shell("run", "flows:approval", "--key", "k").stdout == '[2,"secret"]\n'
    assert b"secret" not in shell.store.read_bytes()
    assert 'returned [2,"secret"]' in shell("journal", "k").stdout
    exported = shell("journal", "k", "--json").stdout
    assert "secret" not in exported
    shell("replay", "flows", "--file", "-", stdin=exported)


def test_with_the_key_among_others_payloads_open(sealed):
    sealed.environment["PERDURE_KEYS"] = f"two:{perdure.Encryption.generate_key()},one:{KEY}"
    assert sealed.objects("list")[1]["result"] == "secret"
    assert sealed.object("show", "failed")["input"] == {"card": "secret"}
    assert sealed("output", "open").stdout.startswith('{"total":0}\n')
    assert sealed.object("fork", "failed")["forked_from"] == "failed"


def test_without_the_key_views_say_that_payloads_are_sealed(sealed):
    for words in (("show", "failed"), ("show", "done"), ("journal", "failed"), ("journal", "open")):
        done = sealed(*words)
        assert "(sealed)" in done.stdout
        assert "$perdure" not in done.stdout
        assert "Set PERDURE_KEYS" in done.stderr
    listed = [(it["result"], it["error"], it["sealed"]) for it in sealed.objects("list")]
    assert listed == [(None, "(sealed)", True), (None, None, True), (None, None, False)]


def test_upkeep_needs_no_key(sealed):
    sealed("terminate", "open")
    sealed("backup", "copy.db")
    assert sealed.object("prune", "--older-than", "0")["streams"] == 4


def test_nothing_is_sent_in_the_clear_to_a_sealed_execution_and_it_is_not_run(sealed):
    assert "are sealed" in sealed.refusal("signal", "open", "add", "1")
    assert "are sealed" in sealed.refusal("run", "plant:tally", "--key", "open")
    assert "Cannot replay 'open'" in sealed.refusal("replay", "plant")
    sealed.environment["PERDURE_KEYS"] = f"two:{KEY}"
    assert "needs the key 'one'" in sealed.refusal("ask", "open", "add", "1")
    assert "needs the key 'one'" in sealed("show", "done").stderr
    assert sealed.sql("SELECT * FROM perdure_inbox") == []


def test_an_empty_variable_is_refused_and_not_taken_for_no_encryption(shell):
    shell.environment["PERDURE_KEYS"] = ""
    assert "PERDURE_KEYS must hold id:key" in shell.refusal("start", "plant:order")
    assert not shell.store.exists()


def test_a_named_codec_comes_before_the_keys_and_a_worker_without_it_holds(shell):
    shell.write("mine.py", BACKWARDS)
    shell.environment["PERDURE_KEYS"] = f"one:{KEY}"
    shell("start", "plant:order", "--key", "k", "--codec", "mine:codec")
    worker, _ = shell.worker("plant")
    next(line for line in worker.stderr if "is held (codec)" in line)
    shell.stop(worker)
    shell.environment["PERDURE_CODEC"] = "mine.py:codec"
    shown = shell("show", "k").stdout
    assert shown.startswith("Key")
    assert "Once every worker has the codec and its keys: " in shown
    shell("release", "k")
    assert shell("run", "plant:order", "--key", "k").stdout == '"tea"\n'
