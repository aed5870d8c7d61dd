"""A playbook's steps, checked. Every step that one of them names exists."""

import re
from dataclasses import dataclass, field, replace

from perdure.clock.recurrence import timetable
from perdure.errors import BadValue
from perdure.processes import expressions
from perdure.processes.cacao.source import Source, nearest, quoted
from perdure.processes.cacao.variables import Variable, arguments, declared
from perdure.processes.commands.building import build_action
from perdure.processes.commands.model import Action
from perdure.processes.model import Expr, Trigger

_LONGEST_WAIT_MS = 100 * 366 * 86_400_000
_MOST_HINTS = 20_000
_OWN = {
    "start": (),
    "end": (),
    "action": ("commands", "agent", "targets", "in_args", "out_args"),
    "playbook-action": ("playbook_id", "playbook_version", "in_args", "out_args"),
    "parallel": ("next_steps",),
    "if-condition": ("condition", "on_true", "on_false"),
    "while-condition": ("condition", "on_true"),
    "switch-condition": ("switch", "cases"),
}
_EXITS = ("on_completion", "on_success", "on_failure")
_COMMON = (
    *("type", "name", "description", "external_references", "owner", "step_extensions"),
    *("delay", "timeout", "step_variables", *_EXITS),
)
_ROUTES = ("on_true", "on_false", "next_steps", "cases")


@dataclass(frozen=True)
class Branch:
    target: str
    """Empty if there is nothing to do."""
    name: str = ""
    condition: Expr | None = None


@dataclass
class Step:
    id: str
    type: str
    name: str
    line: int
    then: str = ""
    """`on_completion` or `on_success`, which differ only in what they may be combined with."""
    on_failure: str = ""
    delay_ms: int = 0
    timeout_ms: int = 0
    variables: tuple[Variable, ...] = ()
    in_args: tuple[str, ...] = ()
    out_args: tuple[str, ...] = ()
    branches: list[Branch] = field(default_factory=list)
    action: Action | None = None
    playbook_id: str = ""
    trigger: Trigger | None = None

    @property
    def targets(self) -> list[str]:
        targets = [self.then, self.on_failure, *(branch.target for branch in self.branches)]
        return [target for target in targets if target]


class StepReader:
    def __init__(self, playbook: Source, secret_variables: set[str]) -> None:
        self.playbook = playbook
        self.workflow = playbook.part("workflow")
        self.secrets: dict[str, str] = {}
        self._secret_variables = secret_variables
        self._hints = _MOST_HINTS

    def source(self, id: str) -> Source:
        return replace(self.workflow, element=id).part(id)

    def read(self, id: str) -> Step:
        source = self.source(id)
        step = Step(id, self._type(source, id), source.label("name"), source.outline.line)
        self._exits(source, step)
        step.delay_ms = _milliseconds(source, "delay")
        step.timeout_ms = _milliseconds(source, "timeout")
        step.variables = declared(source, "step_variables", self._secret_variables)
        if step.type in ("action", "playbook-action"):
            step.in_args = arguments(source, "in_args")
            step.out_args = arguments(source, "out_args")
        match step.type:
            case "start":
                step.trigger = _trigger(source, self.playbook.label("name"))
            case "action":
                step.action = self._action(source, step)
            case "playbook-action":
                step.playbook_id = source.get("playbook_id", str)
                if not source.has("playbook_id"):
                    source.error("It names no playbook. Give it a `playbook_id`.")
            case "parallel":
                step.branches = self._parallel(source)
            case "if-condition" | "while-condition":
                step.branches = self._conditional(source, step.type)
            case "switch-condition":
                step.branches = self._switch(source)
        _check_properties(source, step)
        return step

    def target(self, source: Source, key: str) -> str:
        ids = source.names(key)
        if len(ids) > 1:
            source.error(f"{quoted(key)} names several steps. Name one, or a parallel step.", key)
        return self._existing(source, key, ids[0]) if ids else ""

    def _existing(self, source: Source, key: str, id: str) -> str:
        if id in self.workflow.data:
            return id
        self._hints -= len(self.workflow.data)  # each costs a comparison with every step
        near = nearest(id, self.workflow.data) if self._hints > 0 else None
        fix = f"Did you mean {quoted(near)}?" if near else "Add that step, or correct the id."
        source.error(f"{quoted(key)} names {quoted(id)}, which is not in `workflow`. {fix}", key)
        return ""

    def _type(self, source: Source, id: str) -> str:
        kind, prefix = source.data.get("type"), id.partition("--")[0]
        if isinstance(kind, str) and kind in _OWN:
            return kind
        if not source.has("type") and prefix in _OWN:
            source.warn(f"It has no `type`, and is read as `{prefix}` by its id. Add the type.")
            return prefix
        cause = f"{quoted(kind)} is not a type of step" if kind else "It has no `type`"
        source.error(f"{cause}. Use one of: {', '.join(_OWN)}.", "type")
        return ""

    def _exits(self, source: Source, step: Step) -> None:
        given = [key for key in _EXITS if source.has(key)]
        if step.type == "end":
            for key in given:
                source.error(f"An end step cannot have `{key}`. Remove it.", key)
            return
        if "on_completion" in given and len(given) > 1:
            source.error(
                f"`on_completion` cannot be combined with `{given[1]}`. Keep only "
                "`on_completion`, or only `on_success` and `on_failure`.",
                given[1],
            )
        completion, success, step.on_failure = (self.target(source, key) for key in _EXITS)
        step.then = completion or success
        if step.type in ("start", "action", "playbook-action") and not set(given) - {"on_failure"}:
            source.warn("Nothing follows it, so its branch ends here. Lead it to an end step.")

    def _action(self, source: Source, step: Step) -> Action:
        data = {**source.data, "out_args": list(step.out_args), "timeout": step.timeout_ms}
        action, secrets, notes = build_action(
            data, self.playbook.data, step.id, self._secret_variables
        )
        self.secrets.update(secrets)
        for severity, message in notes:
            source.note(severity, message)
        return action

    def _parallel(self, source: Source) -> list[Branch]:
        ids = source.names("next_steps")
        if not ids:
            source.error("It has no branches. List two or more steps in `next_steps`.")
        elif len(ids) == 1:
            source.warn("It has only one branch. Add another, or remove the step.", "next_steps")
        return [Branch(self._existing(source, "next_steps", id)) for id in ids]

    def _conditional(self, source: Source, kind: str) -> list[Branch]:
        text = source.label("condition").strip()
        condition = Expr(text, "stix")
        if not text:
            fault: str | None = "It has no `condition`. Write one, such as __score__:value > 5."
        else:
            fault = expressions.fault(condition)
        if fault:
            source.error(fault, "condition", guessable=True)
            condition = Expr(text, "prose")
        branches = [Branch(self.target(source, "on_true"), "true", condition)]
        if kind == "if-condition":
            branches.append(Branch(self.target(source, "on_false"), "false"))
        if not source.has("on_true"):
            clear = kind == "if-condition" and source.has("on_false")
            source.note(
                "warning" if clear else "error",
                "It does nothing when its condition holds. Name a step in `on_true`.",
            )
        return branches

    def _switch(self, source: Source) -> list[Branch]:
        subject = source.label("switch").strip().removeprefix("[").removesuffix("]").strip()
        readable = bool(subject) and not expressions.fault(Expr(f"{subject} = ''", "stix"))
        if not readable:
            cause = f"{quoted(subject)} is not a variable" if subject else "It has no `switch`"
            source.error(
                f"{cause}. Name the variable that picks the case, as in __severity__:value.",
                "switch",
                guessable=True,
            )
        cases = source.part("cases")
        if not cases.data:
            source.error("It has no `cases`. Give a step for each value.", "cases")
        is_text = self._type_of(source, subject.removesuffix(":value")) == "string"
        branches, otherwise = [], Branch("", "default")
        for case in cases.data:
            target = self.target(cases, case)
            if case == "default":
                otherwise = Branch(target, case)
                continue
            literal = case.replace("\\", "\\\\").replace("'", "\\'")
            # `=` compares what reads as numbers as such, but version 1.10 is not 1.1.
            same = "LIKE" if is_text and re.fullmatch(r"[\d.eE+-]+", case) else "="
            test = (
                Expr(f"{subject} {same} '{literal}'", "stix") if readable else Expr(case, "prose")
            )
            branches.append(Branch(target, case, test))
        return [*branches, otherwise]

    def _type_of(self, step: Source, name: str) -> object:
        for table in (
            step.data.get("step_variables"),
            self.playbook.data.get("playbook_variables"),
        ):
            if isinstance(table, dict) and isinstance(table.get(name), dict):
                return table[name].get("type")
        return None


def _milliseconds(source: Source, key: str) -> int:
    value = source.data[key] if source.has(key) else 0
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,15}", value.strip()):
        value = int(value)
    if type(value) in (int, float) and 0 <= value <= _LONGEST_WAIT_MS:
        return int(-(-value // 1))
    source.error(f"`{key}` must be a number of milliseconds, from 0 to 100 years. Correct it.", key)
    return 0


def _check_properties(source: Source, step: Step) -> None:
    """Unknown properties change nothing, so say where one looks as if it was meant to."""
    if not step.type:
        return
    known = (*_COMMON, *_OWN[step.type])
    for key in [key for key in source.data if key not in known and source.data[key]][:20]:
        if key in _ROUTES:
            source.warn(f"A step of type `{step.type}` ignores `{key}`. Remove it.", key)
        elif near := nearest(key.lower(), known):
            source.warn(f"{quoted(key)} is ignored. Did you mean `{near}`?", key)
    for key, extension in _extensions(source).items():
        if isinstance(extension, dict) and extension.get("type") == "soarca-assignment":
            source.warn(
                "SOARCA's assignment extension is not run. Give the step a handler that sets "
                f"{quoted(extension.get('variable'))}.",
                "step_extensions",
                key,
            )


def _extensions(source: Source) -> dict[str, object]:
    extensions = source.data.get("step_extensions")
    return extensions if isinstance(extensions, dict) else {}


def _trigger(start: Source, playbook_name: str) -> Trigger | None:
    if "trigger" not in _extensions(start):
        return None
    source = start.part("step_extensions").part("trigger")

    def first(*keys: str) -> str:
        return next(filter(None, (source.get(key, str) for key in keys)), "")

    kind = first("kind", "type")
    if kind in ("message", "signal"):
        slug = re.sub(r"[^a-z0-9]+", "-", playbook_name.lower()).strip("-")
        name = expressions.constant(first("subject", "name") or f"fleet.runbook.{slug}")
        return Trigger("message" if kind == "message" else "signal", name=name)
    if kind == "timer":
        schedule = first("schedule", "cron")
        try:
            timetable(schedule, 0)
        except BadValue as error:
            source.error(f"The trigger's `schedule` is wrong. {error}", "schedule")
            return None
        return Trigger("timer", value=expressions.constant(schedule))
    if kind not in ("", "none", "manual"):
        source.error(f"{quoted(kind)} is not a kind of trigger. Use message, signal or timer.")
    return None
