"""One playbook as a process, and what is wrong with it as a whole."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

from perdure.processes.cacao import variables
from perdure.processes.cacao.lowering import Lowering, TooTangled
from perdure.processes.cacao.source import Source, quoted
from perdure.processes.cacao.steps import Step, StepReader
from perdure.processes.commands.building import credential_variables
from perdure.processes.expressions import constant, names
from perdure.processes.model import Assignment, Node, Process

_REQUIRED = ("type", "spec_version", "id", "name", "created_by", "created", "modified")
_TARGET_TYPES = (
    *("individual", "group", "organization", "location", "sector"),
    *("http-api", "linux", "net-address", "security-category", "ssh"),
)
_EMAIL = re.compile(r"[^@\s]+@[\w.-]+")


def to_process(source: Source, id: str, file: str) -> tuple[Process | None, dict[str, str]]:
    """The process, if there is a step to begin at, and the credentials taken out of it."""
    _check_header(source)
    _check_definitions(source)
    secret = credential_variables(source.data)
    declared = variables.declared(source, "playbook_variables", secret)
    reader = StepReader(source, secret)
    steps = {key: reader.read(key) for key in reader.workflow.data}
    if not (start := _start(reader, steps)):
        return None, reader.secrets
    exception = _exception(source, steps)
    constants = tuple(each.name for each in declared if each.constant)
    _check_paths(reader, steps, [start, exception] if exception else [start])
    _check_variables(reader, steps, declared)

    lowering = Lowering(steps, id)
    try:
        entry = lowering.entry(start)
        listeners = (lowering.listener(exception),) if exception else ()
        nodes = lowering.finish()
    except TooTangled as tangle:
        reader.source(tangle.step.id).error(tangle.message)
        return None, reader.secrets
    inputs = tuple(
        Assignment(each.name, constant(each.value), default=each.external or not each.constant)
        for each in declared
        if each.value is not None
    )
    root = Node(
        id,
        "scope",
        source.label("name"),
        source.outline.line,
        entries=(entry,),
        listeners=listeners,
        inputs=inputs,
    )
    starts = (start,) if steps[start].trigger else ()
    process = Process(root, nodes, file, starts, constants=constants, format="cacao")
    return process, reader.secrets


def _check_header(source: Source) -> None:
    if missing := [f"`{key}`" for key in _REQUIRED if not source.has(key)]:
        source.warn(f"The playbook lacks {', '.join(missing)}. Add what CACAO 2.0 requires.")
    version = str(source.data.get("spec_version") or "cacao-2.0")
    if not version.lower().removeprefix("cacao-").startswith("2"):
        source.error(
            f"The playbook is for version {quoted(version)} of CACAO. Convert it to `cacao-2.0`.",
            "spec_version",
        )
    elif version != "cacao-2.0":
        source.warn(f"{quoted(version)} is read as `cacao-2.0`. Write that.", "spec_version")
    if source.get("revoked", bool):
        source.error("Its author has revoked this playbook. Get a current one.", "revoked")
    elif untimely := source.untimely():
        key, why = untimely
        source.warn(f"The playbook {why}, but runs all the same. Get a current one.", key)


def _check_definitions(playbook: Source) -> None:
    for table in map(playbook.part, ("agent_definitions", "target_definitions")):
        for id in table.data:
            source = replace(table, element=id).part(id)
            kind, prefix = source.label("type"), id.partition("--")[0]
            if prefix in _TARGET_TYPES and kind != prefix:
                source.warn(
                    f"Its `type` is not `{prefix}`, as its id says. Make them agree.", "type"
                )
            contact = source.data.get("contact")
            emails = contact.get("email") if isinstance(contact, dict) else None
            for key, email in emails.items() if isinstance(emails, dict) else ():
                if not _EMAIL.fullmatch(str(email)):
                    message = f"Its {quoted(key)} email is not an address. Correct it."
                    source.warn(message, "contact", "email", key)


def _start(reader: StepReader, steps: dict[str, Step]) -> str:
    source = reader.playbook
    if not steps:
        source.error("The playbook has no steps. Put them in `workflow`, by id.", "workflow")
        return ""
    if source.has("workflow_start"):
        start = reader.target(source, "workflow_start")
        if start and steps[start].type not in ("start", ""):
            reader.source(start).warn(
                "The playbook begins here, and not at a start step. Put one before it."
            )
        return start
    starts = [step.id for step in steps.values() if step.type == "start"]
    if len(starts) != 1:
        source.error("The playbook has no `workflow_start`. Name its first step there.")
        return ""
    source.warn(f"The playbook has no `workflow_start`. Name {quoted(starts[0])} there.")
    return starts[0]


def _exception(source: Source, steps: dict[str, Step]) -> str:
    key = "workflow_exception"
    id = source.get(key, str)
    if id and id not in steps:
        source.warn(
            f"`{key}` names {quoted(id)}, which is not in `workflow`, so nothing handles a "
            "failure. Add that step, or remove the property.",
            key,
        )
        return ""
    if id and steps[id].type == "end":
        source.warn(
            f"`{key}` is an end step, so a playbook that fails ends as if it had succeeded. "
            "Remove the property to be told of failures.",
            key,
        )
    return id


def _check_paths(reader: StepReader, steps: dict[str, Step], entries: list[str]) -> None:
    reached = _closure(entries, {id: step.targets for id, step in steps.items()})
    sources = defaultdict(list)
    for step in steps.values():
        for target in step.targets:
            sources[target].append(step.id)
    last = [
        step.id
        for step in steps.values()
        if not step.then and (len(step.branches) < 2 or not all(it.target for it in step.branches))
    ]
    ending = _closure(last, sources)
    for id, step in steps.items():
        if id not in reached and step.type != "end":
            reader.source(id).warn("No step leads here, so it never runs. Link or remove it.")
    if endless := [id for id in steps if id in reached and id not in ending]:
        reader.source(endless[-1]).warn(
            "No path leads from here to an end, so it runs until it fails or is cancelled. "
            "Lead the loop to an end step."
        )


def _closure(ids: list[str], arrows: Mapping[str, Iterable[str]]) -> set[str]:
    seen, due = set(ids), list(ids)
    while due:
        found = set(arrows.get(due.pop(), ())) - seen
        seen |= found
        due += found
    return seen


def _check_variables(
    reader: StepReader, steps: dict[str, Step], declared: tuple[variables.Variable, ...]
) -> None:
    constants = {each.name for each in declared if each.constant}
    known = {each.name for each in declared}
    for step in steps.values():
        known.update(step.out_args, (each.name for each in step.variables))
    for step in steps.values():
        for name in filter(constants.__contains__, step.out_args):
            reader.source(step.id).warn(
                f"{quoted(name)} is a constant, so the step fails if it changes it. Take it out "
                "of `out_args`, or set `constant` to false.",
                "out_args",
            )
        condition = step.branches[0].condition if step.branches else None
        for name in names(condition) if condition and condition.dialect == "stix" else ():
            if name not in known:
                reader.source(step.id).warn(
                    f"{quoted(name)} is not declared, so the step fails unless the input or a "
                    "handler sets it. Add it to `playbook_variables`, or correct the name.",
                    "switch" if step.type == "switch-condition" else "condition",
                )
