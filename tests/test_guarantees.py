"""docs/guarantees.md and the tests' markers name the same ids."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def documented():
    page = (ROOT / "docs/guarantees.md").read_text(encoding="utf-8")
    return re.findall(r"^\| ([A-Z]+-\d+) \|", page, re.MULTILINE)


def marked():
    """Read from the source, so that it does not matter which tests this run has selected."""
    return {
        ast.literal_eval(argument)
        for path in (ROOT / "tests").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_bytes()))
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] == "guarantee"
        for argument in node.args
    }


def test_the_page_and_the_markers_agree():
    on_the_page, on_tests = documented(), marked()
    assert on_the_page
    assert len(on_the_page) == len(set(on_the_page)), "an id has two rows"
    assert set(on_the_page) - on_tests == set(), "no test is marked with these"
    assert on_tests - set(on_the_page) == set(), "docs/guarantees.md has no row for these"
