"""`run --dry-run`: the walk, as people and programs read it."""

import dataclasses
import time
from datetime import UTC, datetime
from typing import Any

import typer

from perdure.cli import exits, output, reports, wording
from perdure.cli.launch import Launch
from perdure.journal import failures
from perdure.journal.status import Status
from perdure.processes.dry_run import dry_run
from perdure.processes.durable.program import program_of
from perdure.processes.durable.workflow import ProcessWorkflow
from perdure.processes.itinerary import VISITS_KEPT, Visit, Walk
from perdure.runtime import ExecutionInfo
from perdure.store.records import INCIDENT, Hold


def walk(launch: Launch, as_json: bool) -> None:
    workflow = launch.workflow
    assert isinstance(workflow, ProcessWorkflow)
    bundle = program_of(workflow.source).bundle
    found = dry_run(
        bundle,
        workflow.name,
        launch.variables,
        int(time.time() * 1000),
        lambda node: workflow.binding.handler(node) is not None,
    )
    info = _as_info(launch, found)
    if as_json:
        visits = [dataclasses.asdict(it) for it in found.visits]
        more: dict[str, Any] = {
            "dry_run": True,
            "walk": visits,
            "guesses": found.guesses,
            "passed_by": found.passed_by,
        }
        output.emit(reports.as_object(info) | more)
    else:
        for visit in found.visits:
            _print(visit)
        if found.result:
            output.say(("Variables: ", "dim"), output.as_json(found.result))
    if found.left_out:
        left = wording.count(found.left_out, "visit")
        output.note(f"Each element is listed up to {VISITS_KEPT} times, which leaves out {left}.")
    if found.passed_by and info.status is Status.COMPLETED:
        output.note(f"Not on this path: {wording.names(found.passed_by)}")
    walked = {workflow.name, *(process for process, _ in found.counts)}
    file = bundle.processes[workflow.name].file
    others = [it.id for it in bundle.processes.values() if it.nodes and it.file == file]
    if unwalked := [it for it in others if it not in walked]:
        output.note(f"Not walked, unless chosen with --process: {wording.names(unwalked)}")
    guesses = wording.count(found.guesses, "guess", "guesses") if found.guesses else "no guess"
    if info.status is not Status.COMPLETED:
        why = found.obstacle or str(info.error)
        output.note(("The dry run did not reach the end", "red"), f", with {guesses}. {why}")
        raise typer.Exit(exits.Code.UNSUCCESSFUL)
    ending = f", with {guesses}. Nothing was done or stored."
    output.note(("The dry run reached the end", "green"), ending)


def _as_info(launch: Launch, walk: Walk) -> ExecutionInfo:
    status = Status.FAILED if walk.error else Status.BLOCKED if walk.obstacle else Status.COMPLETED
    return ExecutionInfo(
        launch.key,
        launch.workflow.name,
        launch.workflow.version,
        status,
        walk.result,
        error=None if walk.error is None else failures.capture(walk.error),
        cancel_reason=None,
        hold=None if walk.obstacle is None else Hold(INCIDENT, walk.obstacle),
        created_at=datetime.now(UTC),
        updated_at=datetime.now(UTC),
        entries=0,
    )


def _print(visit: Visit) -> None:
    margin = "  " * visit.depth
    name = [(visit.name, "bold"), (f" ({visit.element})", "dim")] if visit.name else [visit.element]
    output.say(margin, *name)
    for line in visit.guesses:
        output.say(margin, ("    guess: ", "yellow"), wording.one_line(line))
    for line in visit.does:
        output.say(margin, "    ", wording.one_line(line))
