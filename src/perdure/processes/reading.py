"""From a file of either kind to its model, and all that can be said of it before it runs."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from perdure.errors import BadValue, InvalidProcess
from perdure.journal import ids
from perdure.processes.durable.binding import how_to_handle, needs_handler
from perdure.processes.model import Process
from perdure.processes.problems import LARGEST_FILE, Problem, Reading
from perdure.processes.references import called_by, starts_of

FilePath = str | os.PathLike[str]

_PADDING = b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n"


def read_file(path: FilePath, trusted_keys: Sequence[bytes] = ()) -> Reading:
    """Its content says which kind it is. A file that cannot be read has that as its problem."""
    name = Path(path).name.encode(errors="replace").decode()
    try:
        with Path(path).open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        return _unreadable(f"The file cannot be read: {cause}. Check its path.")
    if len(data) > LARGEST_FILE:
        return _unreadable("The file is past the limit of 16 MiB. Split it into called processes.")
    first = data.lstrip(_PADDING)[:1]
    if not first:
        return _unreadable("The file is empty. Save a BPMN diagram or a CACAO playbook in it.")
    if first in b"{[" or (first != b"<" and name.lower().endswith(".json")):
        from perdure.processes import cacao

        reading = cacao.read(data, name, trusted_keys)
    else:
        from perdure.processes import bpmn

        reading = bpmn.read(data, name)
        reading.problems = [replace(it, message=as_sentence(it.message)) for it in reading.problems]
        if trusted_keys:
            message = "Only signed files are to run, and BPMN has no signatures. Trust no keys."
            reading.problems.append(Problem("error", None, None, message))
    for process in reading.processes:
        reading.problems += _unstartable(process)
    return reading


def main_process(reading: Reading, wanted: str | None = None) -> Process:
    """By default the first that nothing else in the file starts, executable if any is."""
    processes = reading.processes
    if wanted is not None:
        named = [it for it in processes if it.id == wanted]
        for process in named or [it for it in processes if it.root.name == wanted]:
            return process
        known = ", ".join(repr(it.id) for it in processes[:20])
        raise InvalidProcess(f"The file has no process {wanted!r}. It has {known or 'none'}.")
    if not processes:
        raise InvalidProcess("The file has no process.")
    called = {called_by(node) for it in processes for node in it.nodes.values()}

    def unfitness(it: Process) -> tuple[bool, ...]:
        by_hand = any(entry not in it.starts for entry in it.root.entries)
        return not it.nodes, not it.executable, it.id in called, not by_hand

    return min(processes, key=unfitness)


def in_use(reading: Reading, main: Process | None = None) -> list[Process]:
    """A pool that is only drawn is left out, unless it is called or no other would run."""
    by_id = {it.id: it for it in reading.processes}
    used = [it.id for it in reading.processes if it.executable and it.nodes] or [*by_id]
    used += [main.id] if main is not None and main.id not in used else []
    for process in (by_id[it] for it in used):
        for called in map(called_by, process.nodes.values()):
            if called in by_id and called not in used:
                used.append(called)
    return [by_id[it] for it in used]


def problems_of(reading: Reading, main: Process | None = None) -> list[Problem]:
    """In the order of their lines. What is wrong with a process that never runs is a warning."""
    used = in_use(reading, main)
    unused = {it.id for it in reading.processes} - {it.id for it in used}
    found = [
        replace(it, severity="warning") if it.process in unused else it for it in reading.problems
    ]
    known = {it.id for it in reading.processes}
    found += [problem for process in used for problem in _to_supply(process, known)]
    return sorted(dict.fromkeys(found), key=lambda it: it.line or 0)


def _to_supply(process: Process, known: set[str]) -> Iterator[Problem]:
    for node in process.nodes.values():
        if needs_handler(node):
            message = f"It needs a handler. {how_to_handle(node)}"
        elif (called := called_by(node)) is not None and called not in known:
            message = (
                f"It calls {called!r}, which is not in this file. Name the file that has it, with "
                "--calls or load(calls=[...])."
            )
        else:
            continue
        yield Problem("warning", node.shown_as, node.line, message, process.id)


def _unstartable(process: Process) -> Iterator[Problem]:
    try:
        if ids.check_name(process.id, "A process's id").startswith("~"):
            raise BadValue("A process's id must not start with '~'.")
    except BadValue as error:
        yield Problem("error", None, process.root.line, f"{error} Give it another.", process.id)
    for event, _, trigger, text in starts_of(process):
        if text is None:
            message = (
                f"Its {trigger.kind} will never start the process, because it is not fixed text "
                "that can be read beforehand. Write it without variables, or start it by hand."
            )
            yield Problem("warning", event.shown_as, event.line, message, process.id)


def _unreadable(message: str) -> Reading:
    return Reading(problems=[Problem("error", None, None, message)])


def as_sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:].removesuffix('.')}."
