"""The suites as tests, and the rules by which they are found and scored."""

import pytest

from tests.conformance import feel
from tests.support import corpus


def test_every_feel_case_passes():
    overall, *_ = feel.score(corpus.require(feel.PART))
    assert overall.meets_bar
    assert overall.failures == []


def test_an_exception_passes_only_where_an_error_is_expected():
    case = {"id": "", "expression": "1 +", "context": {}}
    case["expected"] = {"type": "null", "value": None}
    assert feel.failure(case)
    assert not feel.failure({**case, "error": True})


def test_an_absent_corpus_skips_except_in_ci(monkeypatch, tmp_path):
    monkeypatch.setenv("PERDURE_CORPUS", str(tmp_path))
    monkeypatch.delenv("CI", raising=False)
    with pytest.raises(pytest.skip.Exception, match="PERDURE_CORPUS"):
        corpus.require("feel")
    monkeypatch.setenv("CI", "1")
    with pytest.raises(pytest.fail.Exception, match="PERDURE_CORPUS"):
        corpus.require("feel")
