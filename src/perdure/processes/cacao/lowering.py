"""From steps to the kernel's nodes.

A step with branches is a *block*: it goes on once they have all ended, which makes it a scope.
The standard closes each branch with an end step. Real playbooks also lead a branch into the step
that follows its block, back to the block, or into another branch, so where an arrow leads depends
on the blocks that are open around it. A step is therefore made once for each set of open blocks.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from perdure.processes.cacao.steps import Step
from perdure.processes.cacao.variables import Variable
from perdure.processes.expressions import constant, variable
from perdure.processes.model import Assignment, Flow, Node, NodeKind, Repeat, Trigger

DEEPEST = 50
MOST_COPIES = 10_000

Blocks = tuple[str, ...]
"""The ids of the open blocks, outermost first."""


class TooTangled(Exception):
    def __init__(self, step: Step, message: str) -> None:
        self.step, self.message = step, message


class Lowering:
    def __init__(self, steps: dict[str, Step], process_id: str) -> None:
        self._steps = steps
        self._nodes: dict[str, Node] = {}
        self._taken = {process_id, *steps}
        self._numbers: Counter[str] = Counter()
        self._entries: dict[tuple[str, Blocks], str] = {}
        self._made: set[str] = set()
        self._due: deque[tuple[Step, Blocks, str, str]] = deque()
        self._scopes: list[tuple[str, Step]] = []
        self._returned: defaultdict[str, set[str]] = defaultdict(set)
        """By block, what the steps inside it name in `out_args`."""

    def entry(self, id: str, blocks: Blocks = ()) -> str:
        """The node at which a step begins."""
        if (id, blocks) not in self._entries:
            step = self._steps[id]
            if len(self._entries) - len(self._made) > MOST_COPIES:
                raise TooTangled(
                    step, "Too many branches share steps. Move those to a playbook, and call it."
                )
            own = self._fresh(id) if id in self._made else id
            self._made.add(id)
            entry = self._fresh(f"{own}:delay") if step.delay_ms else own
            self._entries[id, blocks] = entry
            self._due.append((step, blocks, own, entry))
        return self._entries[id, blocks]

    def listener(self, id: str) -> str:
        """Runs a step in place of all else, when a failure reaches the root."""
        step, owner = self._steps[id], self._fresh("workflow_exception")
        start = self._fresh(f"{owner}:start")
        flows = _to(start, self.entry(id))
        self._add(step, start, "start", triggers=(Trigger("failure"),), owner=owner, flows=flows)
        self._nodes[owner] = Node(owner, "scope", entries=(start,))
        return start

    def finish(self) -> dict[str, Node]:
        while self._due:
            self._make(*self._due.popleft())
        for id, step in self._scopes:
            names = [each.name for each in step.variables if each.name in self._returned[step.id]]
            self._nodes[id] = replace(self._nodes[id], outputs=_copies(*names))
        self._join_branches()
        return self._nodes

    def _make(self, step: Step, blocks: Blocks, id: str, entry: str) -> None:
        if entry != id:
            self._add(step, entry, "catch", triggers=_timer(step.delay_ms), flows=_to(entry, id))
        for block in blocks:
            self._returned[block].update(step.out_args)
        flows = _to(id, self._onward(step.then, blocks))
        if step.branches and (step.id in blocks or not _is_block(step)):
            # A block that is entered again from inside only branches: it is yet to go on.
            if step.type == "parallel":  # a parallel gateway would wait for every way into it
                merge, id = id, self._fresh(f"{id}:branches")
                self._add(step, merge, "exclusive", flows=_to(merge, id))
            self._gateway(step, id, blocks)
        elif step.type == "start":
            triggers = (step.trigger,) if step.trigger else ()
            self._add(step, id, "start", triggers=triggers, flows=flows)
        elif step.type in ("end", ""):
            self._add(step, id, "throw", flows=flows)
        else:
            kind, work = self._block(step, id, blocks) if step.branches else _work(step)
            self._add(step, id, kind, flows=flows, boundaries=self._exits(step, id, blocks), **work)

    def _onward(self, target: str, blocks: Blocks) -> str:
        """The node that an arrow leads to, or nothing if it only hands back to an open block."""
        if not target:
            return ""
        for block in map(self._steps.__getitem__, blocks):
            loops = block.type == "while-condition" and target == block.id
            if loops or target == block.then:
                return ""
        return self.entry(target, blocks)

    def _block(self, step: Step, id: str, blocks: Blocks) -> tuple[NodeKind, dict[str, Any]]:
        if len(blocks) >= DEEPEST:
            raise TooTangled(
                step, f"Steps nest more than {DEEPEST} deep. Move some to a playbook, and call it."
            )
        inside, inner = (*blocks, step.id), self._fresh(f"{id}:branches")
        if step.type == "while-condition":
            # A scope of its own, so that the step's variables are set once, before the first test.
            (body,) = step.branches
            entry = self._onward(body.target, inside) or self._done(step, id)
            loop = Repeat(body.condition, test_before=True)
            self._add(step, inner, "scope", entries=(entry,), loop=loop)
        else:
            self._gateway(step, inner, inside)
        self._scopes.append((id, step))
        return "scope", {"entries": (inner,), "inputs": _seeds(step.variables)}

    def _gateway(self, step: Step, id: str, blocks: Blocks) -> None:
        parallel = step.type == "parallel"
        flows = tuple(
            Flow(
                f"{id}:{number}",
                self._onward(branch.target, blocks) or self._done(step, id),
                branch.condition,
                default=not parallel and branch.condition is None,
                name=branch.name,
            )
            for number, branch in enumerate(step.branches)
        )
        self._add(step, id, "parallel" if parallel else "exclusive", flows=flows)

    def _done(self, step: Step, id: str) -> str:
        """For a branch with nothing in it."""
        return self._add(step, self._fresh(f"{id}:done"), "throw")

    def _exits(self, step: Step, id: str, blocks: Blocks) -> tuple[str, ...]:
        triggers = {"failure": (Trigger("failure"),)} if step.on_failure else {}
        target = self._onward(step.on_failure, blocks)
        if step.timeout_ms:
            triggers["timeout"] = _timer(step.timeout_ms)
        if step.timeout_ms and not step.on_failure:
            text = f"ACTION_TIMEOUT: {step.id} took more than {step.timeout_ms} ms"
            target, failure = self._fresh(f"{id}:late"), Trigger("failure", name=constant(text))
            # The flow is for an operator who releases the incident: the step is tried again.
            self._add(step, target, "throw", triggers=(failure,), flows=_to(target, id))
        ids = tuple(self._fresh(f"{id}:{cause}") for cause in triggers)
        for boundary, trigger in zip(ids, triggers.values(), strict=True):
            self._add(step, boundary, "catch", triggers=trigger, flows=_to(boundary, target))
        return ids

    def _join_branches(self) -> None:
        """Where parallel branches run into one step, it waits for all that may still come."""
        split = [node for node in self._nodes.values() if node.kind == "parallel"]
        after = {node.id: node for node in self._reached(split) if node.kind != "throw"}
        arrivals = Counter(flow.target for node in after.values() for flow in node.flows)
        joins = {}
        for id, count in arrivals.items():
            if count > 1 and (node := after.get(id)):
                join = joins[id] = self._fresh(f"{id}:join")
                self._nodes[join] = Node(
                    join, "inclusive", node.name, node.line, node.shown_as, _to(join, id)
                )
        for id, node in after.items():
            flows = (replace(it, target=joins.get(it.target, it.target)) for it in node.flows)
            self._nodes[id] = replace(node, flows=tuple(flows))

    def _reached(self, nodes: list[Node]) -> Iterator[Node]:
        """These, and what follows them in their own scopes."""
        seen = {node.id for node in nodes}
        for node in nodes:
            yield node
            for id in (*(flow.target for flow in node.flows), *node.boundaries):
                if id not in seen:
                    seen.add(id)
                    nodes.append(self._nodes[id])

    def _fresh(self, wanted: str) -> str:
        id = wanted
        while id in self._taken:
            self._numbers[wanted] += 1
            id = f"{wanted}#{self._numbers[wanted] + 1}"
        self._taken.add(id)
        return id

    def _add(self, step: Step, id: str, kind: NodeKind, **fields: Any) -> str:
        element = "" if id == step.id else step.id
        self._nodes[id] = Node(id, kind, step.name, step.line, element, **fields)
        return id


def _is_block(step: Step) -> bool:
    """If nothing depends on the end of its branches, they can simply run on."""
    return step.type == "while-condition" or any(
        [step.then, step.on_failure, step.timeout_ms, _seeds(step.variables)]
    )


def _work(step: Step) -> tuple[NodeKind, dict[str, Any]]:
    seeds = _seeds(step.variables, returned=step.out_args)
    work = {"outputs": _copies(*step.out_args), "maps_result": bool(step.out_args)}
    if step.action is None:
        return "call", {
            **work,
            "type": step.type,
            "call": constant(step.playbook_id),
            "inputs": seeds + _copies(*step.in_args),
            "passes_all": not step.in_args,
        }
    kind = next((command.get("type") for command in step.action.commands), None)
    type = kind if kind and isinstance(kind, str) else step.type
    return "job", {**work, "type": type, "action": step.action, "inputs": seeds}


def _seeds(
    variables: tuple[Variable, ...], returned: tuple[str, ...] = ()
) -> tuple[Assignment, ...]:
    """One with no value hides nothing, and nor does the blank left for a step's result."""
    return tuple(
        Assignment(
            each.name, constant(each.value), default=each.value == "" and each.name in returned
        )
        for each in variables
        if each.value is not None
    )


def _copies(*names: str) -> tuple[Assignment, ...]:
    return tuple(Assignment(name, variable(name), optional=True) for name in names)


def _timer(milliseconds: int) -> tuple[Trigger]:
    seconds, rest = divmod(milliseconds, 1000)
    return (Trigger("timer", value=constant(f"PT{seconds}.{rest:03}S")),)


def _to(source: str, target: str) -> tuple[Flow, ...]:
    return (Flow(f"{source}:next", target),) if target else ()
