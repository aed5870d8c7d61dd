"""Real CACAO playbooks. What each should give comes from the corpus's index and the raw JSON."""

import json
from pathlib import Path

from perdure.processes.cacao import read
from tests.conformance.score import Score

PART = "cacao/index.json"


def score(path: Path) -> list[Score]:
    miscounted, refused, misjudged = [], [], []
    entries = json.loads(path.read_text(encoding="utf-8"))
    for entry in entries:
        file, data = entry["file"], (path.parent / entry["file"]).read_bytes()
        reading = read(data, file)
        steps = sum(entry["steps"].values())
        if (reading.nodes, reading.flows, len(reading.processes)) != (steps, 0, 1):
            miscounted.append(f"{file}: {reading.nodes} steps, not {steps}, or not one process")
        errors = [it for it in reading.problems if it.severity == "error"]
        if errors:
            refused.append(f"{file} is refused: {errors[0]}")
        if bool(errors) != is_incomplete(entry, json.loads(data)):
            misjudged.append(refused[-1] if errors else f"{file} is incomplete, but loads")
    return [
        Score("counts", len(entries), miscounted, 100),
        Score("verdicts", len(entries), misjudged, 100),
        Score("runnable", len(entries), refused),
    ]


def is_incomplete(entry, playbook) -> bool:
    """It leads to a step that it lacks, or has a choice with nothing to choose by."""
    choices = [it for it in playbook["workflow"].values() if it["type"].endswith("-condition")]
    blind = any(not (it.get("condition") or it.get("switch")) for it in choices)
    return blind or bool(set(entry["missing_steps"]) - {playbook.get("workflow_exception")})
