"""Workspaces and their trails, as people read them."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from perdure.cli import fields, output, tables, wording
from perdure.cli.output import Part

if TYPE_CHECKING:
    from perdure.workspaces import Trail, TrailEntry, WorkspaceInfo

_HEADINGS = ("ID", "NAME", "STATE", "TOKENS", "COST", "COMPUTE", "NOTE")
_STYLES = {"active": "cyan", "closed": "green", "failed": "red", "idle": "dim"}
_EXPLAINED = ("blocked", "suspended", "conflicted", "failed")
_BOOKKEEPING = {
    *("request_deferred", "request_resumed", "compute_metered", "child_reported", "agent_bound"),
    *("agent_ended", "port_right_created", "envelope_read", "signal_read", "envelope_parked"),
}
_UNSAID = {
    *("workspace_id", "root", "signal_id", "envelope_id", "checkpoint_id", "gate_id", "number"),
    *("sent_at", "emitted_at", "permissions"),
}
_SHORTEST_EXCERPT = 40


def show_trees(found: "Sequence[WorkspaceInfo]") -> None:
    children: dict[str | None, list[WorkspaceInfo]] = {}
    known = {it.id for it in found}
    for it in found:
        children.setdefault(it.parent if it.parent in known else None, []).append(it)

    def rows(info: "WorkspaceInfo", branch: str, stem: str) -> Iterator[list[Part]]:
        state = (info.state, _STYLES.get(info.state, "yellow"))
        yield [branch + info.id, info.name or info.role, state, *_spending(info), _note(info)]
        below = children.get(info.id, [])
        for child in below:
            tip, line = ("└─ ", "   ") if child is below[-1] else ("├─ ", "│  ")
            yield from rows(child, stem + tip, stem + line)

    tables.show(_HEADINGS, [row for top in children[None] for row in rows(top, "", "")])


def show_one(info: "WorkspaceInfo", store: str) -> None:
    """What its row has no room for."""
    fields.show("Role", f"{info.role}, owned by {info.owner}, priority {info.priority}")
    if info.agent is not None:
        fields.show("Agent", (wording.command("show", info.agent, store=store), "bold"))
    if info.deadline is not None:
        fields.show("Deadline", wording.moment(info.deadline))
    if info.checkpoints:
        newest = info.checkpoints[-1]
        fields.value("Result" if newest.final else "So far", newest.content)
    if info.hold is not None:
        fields.lines("Hold", [info.hold.reason], "yellow")
        release = wording.command("release", info.id, store=store)
        fields.show("", "To end the hold: ", (release, "bold"))


def _spending(info: "WorkspaceInfo") -> list[str]:
    used, limit = info.usage, info.budget
    seconds = limit.limits().get("compute")
    compute = seconds and wording.duration(int(seconds))
    return [
        _share(f"{used.tokens:,}", limit.tokens and f"{limit.tokens:,}"),
        _share(f"{used.cost:f}", limit.cost and f"{limit.cost:f}"),
        _share(wording.duration(round(used.compute * 1000)), compute) if compute else "",
    ]


def _share(used: str, limit: object) -> str:
    return f"{used} of {limit}" if limit else "" if used == "0" else used


def _note(info: "WorkspaceInfo") -> str:
    notes = [
        f"held ({info.hold.kind})" if info.hold else "",
        info.reason if info.state in _EXPLAINED else "",
        "dispatch paused" if info.paused else "",
        f"waits for a person: {wording.names(info.gates)}" if info.gates else "",
    ]
    return wording.one_line("; ".join(filter(None, notes)))


def levels_of(trail: "Trail", everything: bool) -> "list[list[TrailEntry]]":
    kept = ([it for it in level if everything or _is_news(it)] for level in trail.levels())
    return [level for level in kept if level]


def _is_news(entry: "TrailEntry") -> bool:
    return entry.event_type not in _BOOKKEEPING and entry.body.get("type") != "acknowledged"


def show_trail(levels: "list[list[TrailEntry]]") -> None:
    """A bracket joins entries that are concurrent."""
    width, day = output.terminal_width(), None
    id_width = max(len(it.id) for level in levels for it in level)
    for level in levels:
        marks = " " if len(level) == 1 else "┌" + "│" * (len(level) - 2) + "└"
        for mark, entry in zip(marks, level, strict=True):
            time = entry.recorded_at.astimezone()
            if time.date() != day:
                day = time.date()
                output.say((f"{time:%Y-%m-%d %Z}", "bold"))
            clock = time.time().isoformat("milliseconds")
            place = f" {mark} {entry.id:{id_width}}  "
            taken = len(clock + place + entry.event_type) + 2
            room = width and max(width - taken, _SHORTEST_EXCERPT)
            words = wording.shortened(_tell(entry), room)
            output.say((clock, "dim"), place, (entry.event_type, "cyan"), words and f"  {words}")


def _tell(entry: "TrailEntry") -> str:
    """Users' values come last, since a terminal cuts the line short."""
    body: dict[str, Any] = {**entry.body, **entry.body.get("spec", {}), "spec": None}
    if entry.actor.startswith("user:") or entry.actor == "fallback":
        body["by"] = entry.actor
    names = sorted(body, key=lambda name: name in ("content", "input"))
    return " ".join(
        f"{name}={_value(body[name])}"
        for name in names
        if name not in _UNSAID and body[name] is not None
    )


def _value(value: object) -> str:
    text = output.as_json(value)
    return value if isinstance(value, str) and text == f'"{value}"' and " " not in text else text
