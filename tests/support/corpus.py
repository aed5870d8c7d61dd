"""Finds the public test files, which are other people's work and are kept outside the checkout."""

import os
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[2]


class CorpusMissing(Exception):
    pass


def find(part: str) -> Path:
    root = Path(os.environ.get("PERDURE_CORPUS") or CHECKOUT.parent / "shared" / "corpus")
    if not (root / part).exists():
        raise CorpusMissing(f"{root / part} is missing. Set PERDURE_CORPUS to the corpus's folder.")
    return root / part


def require(part: str) -> Path:
    """For tests: skips if the part is absent, except in CI, where that would hide a failure."""
    try:
        return find(part)
    except CorpusMissing as missing:
        (pytest.fail if "CI" in os.environ else pytest.skip)(str(missing))
