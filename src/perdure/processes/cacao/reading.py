"""Finds the playbooks in a file, and reads each."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from perdure.processes import diagram
from perdure.processes.cacao import signatures
from perdure.processes.cacao.document import Document, Key, Outline, Unreadable, parse
from perdure.processes.cacao.playbook import to_process
from perdure.processes.cacao.source import Source, quoted
from perdure.processes.problems import LARGEST_FILE, Problem, Reading

_ENCODED = ("playbook_bin", "playbook_base64")
_COSMETIC = ("name", "description")


def read(data: bytes, file: str, trusted_keys: Sequence[bytes] = ()) -> Reading:
    """With `trusted_keys`, a playbook needs a valid signature by one of them."""
    reading = Reading()
    try:
        if len(data) > LARGEST_FILE:
            raise Unreadable(None, f"The file is over {LARGEST_FILE >> 20} MiB. Split it up.")
        sources = list(_playbooks(parse(data), reading.problems))
        if not sources:
            raise Unreadable(
                1,
                'There is no CACAO playbook in this JSON. A playbook has "type": "playbook" and a '
                "`workflow`.",
            )
    except Unreadable as error:
        reading.problems.append(Problem("error", None, error.line, error.message))
        return reading
    ids, drawn = set(), []
    for source in sources:
        id = source.label("id") or PurePath(file).stem
        source = replace(source, process=id)
        if id in ids:
            source.error(f"Another playbook in the file is {quoted(id)} too. Keep one.", "id")
        ids.add(id)
        signatures.check(source, trusted_keys)
        process, secrets = to_process(source, id, PurePath(file).name)
        reading.processes += [process] if process else []
        reading.secrets.update(secrets)
        workflow = source.data.get("workflow")
        reading.nodes += len(workflow) if isinstance(workflow, dict) else 0
        drawn.append({**source.data, "id": id})
    reading.drawing = diagram.from_playbook(*drawn)
    reading.problems[:] = sorted(dict.fromkeys(reading.problems), key=lambda it: it.line or 0)
    return reading


def _playbooks(document: Document, problems: list[Problem], line: int = 0) -> Iterator[Source]:
    """`line` is where the document stands in the file, if it was encoded there."""
    for path, at, first, differs in document.repeated:
        step = path[path.index("workflow") + 1 :][:1] if "workflow" in path else ()
        harmless = not differs or path[-1] in _COSMETIC
        problems.append(
            Problem(
                "warning" if harmless else "error",
                str(step[0]) if step else None,
                line or at,
                f"{quoted(path[-1])} is already on line {line or first}. Keep one of the two.",
            )
        )
    for path, value in _objects(document.value):
        outline = Outline(line) if line else document.outline.at(*path)
        if value.get("type") == "playbook" or ("type" not in value and "workflow" in value):
            yield Source(value, outline, problems)
        elif not line:
            yield from _encoded(value, outline, problems)


def _objects(value: Any) -> Iterator[tuple[tuple[Key, ...], dict[str, Any]]]:
    """The top of the file, or what is in a list or a STIX bundle there."""
    path: tuple[Key, ...] = ()
    if isinstance(value, dict) and value.get("type") == "bundle":
        path, value = ("objects",), value.get("objects")
    if isinstance(value, dict):
        yield path, value
    elif isinstance(value, list):
        yield from (((*path, at), it) for at, it in enumerate(value) if isinstance(it, dict))


def _encoded(stix: dict[str, Any], outline: Outline, problems: list[Problem]) -> Iterator[Source]:
    """STIX objects carry playbooks of any format in base64, themselves or in an extension."""
    holders = [(stix, outline)]
    if isinstance(extensions := stix.get("extensions"), dict):
        holders += [(it, outline.at("extensions", key)) for key, it in extensions.items()]
    for holder, place in holders:
        for key in _ENCODED if isinstance(holder, dict) else ():
            try:
                data = base64.b64decode(holder.get(key, "") + "==")
            except (TypeError, ValueError):
                continue
            if data.removeprefix(b"\xef\xbb\xbf").lstrip().startswith(b"{"):
                line = place.at(key).line
                try:
                    yield from _playbooks(parse(data), problems, line)
                except Unreadable as error:
                    where = f"In line {error.line} of the playbook that `{key}` encodes"
                    raise Unreadable(line, f"{where}: {error.message}") from None
