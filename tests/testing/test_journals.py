"""Exported journals as a test of new code."""

import json

import pytest

import perdure
from perdure.testing import assert_replays, mock_step


@perdure.step
async def charge(item: str) -> None:
    pass


def checkout(item, **options):
    @perdure.workflow(name="checkout", **options)
    async def flow() -> None:
        await charge(item)

    return flow


@pytest.fixture
def journal(tmp_path):
    with perdure.BlockingRuntime(":memory:", [flow := checkout("tea")]) as runtime:
        execution = runtime.start(flow)
        execution.result()
        lines = [json.dumps(entry) for entry in execution.journal()]
    (path := tmp_path / "tea.jsonl").write_text("\n".join(lines))
    return path


async def test_code_that_fits_passes_and_runs_no_step(journal):
    with mock_step(charge) as mock:
        assert_replays([checkout("tea")], journal, str(journal.parent))
    assert mock.calls == []


def test_code_that_differs_fails_with_the_file_and_the_line(journal):
    with pytest.raises(AssertionError, match=r"(?s)tea\.jsonl.*coffee") as caught:
        assert_replays([checkout("coffee")], journal.parent)
    assert "test_journals.py:" in str(caught.value)


def test_a_journal_that_no_code_can_run_or_that_cannot_be_read_fails(journal):
    journal.with_name("broken.jsonl").write_text("{")
    with pytest.raises(AssertionError, match=r"(?s)2 of 2.*broken.*no longer has checkout@1"):
        assert_replays([checkout("tea", version=2)], journal.parent)


def test_having_no_journal_is_not_a_pass(tmp_path):
    for journals in ([], [tmp_path], [tmp_path / "missing.jsonl"]):
        with pytest.raises(perdure.UsageError, match="journal"):
            assert_replays([checkout("tea")], *journals)
