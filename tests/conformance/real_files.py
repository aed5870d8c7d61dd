"""Reads the BPMN files that modelling tools and engines' authors have published."""

import json
from pathlib import Path

from perdure.processes import bpmn
from tests.conformance.score import Score

PART = "bpmn"
ENGINES = ("camunda7", "spiff", "zeebe")
"""The folders whose files an engine runs, apart from those that are named as invalid."""


def entries(folder: Path):
    for index in sorted(folder.glob("*/index.json")):
        for entry in json.loads(index.read_text(encoding="utf-8")):
            yield index.parent / entry["file"], entry


def score(folder: Path) -> list[Score]:
    miscounted, refused = [], {"engines'": [], "drawings": []}
    totals = dict.fromkeys(refused, 0)
    files = list(entries(folder))
    for path, entry in files:
        name = path.relative_to(folder)
        reading = bpmn.read(path.read_bytes(), path.name)
        found = (reading.nodes, reading.flows, sorted(it.id for it in reading.processes))
        nodes = sum(entry["flow_nodes"].values())
        if found != (expected := (nodes, entry["sequence_flows"], sorted(entry["processes"]))):
            miscounted.append(f"{name}: read {found}, expected {expected}")
        if "invalid" in str(name).lower():
            continue
        is_run = name.parts[0] in ENGINES
        group = "engines'" if is_run else "drawings"
        totals[group] += 1
        # A drawing has to be good enough for a dry run, which guesses what it leaves unsaid.
        errors = [it for it in reading.problems if it.severity == "error"]
        if blocking := [it for it in errors if is_run or not it.guessable]:
            refused[group].append(f"{name}: {blocking[0]}")
    return [
        Score("counts", len(files), miscounted, 100),
        Score("engines'", totals["engines'"], refused["engines'"], 100),
        Score("drawings", totals["drawings"], refused["drawings"]),
    ]
