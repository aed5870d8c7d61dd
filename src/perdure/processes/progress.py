"""Where an instance has got to, in the terms of its file."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from perdure.processes import diagram
from perdure.processes.kernel import Kernel
from perdure.processes.model import Bundle


@dataclass(frozen=True)
class ProcessInfo:
    process: str
    file: str
    variables: dict[str, Any]
    """Those of the process itself."""
    finished: dict[str, int]
    """How often each element has finished, and each flow has been taken."""
    active: dict[str, int]
    """How many tokens are at each element."""
    incidents: list[tuple[str, str]]
    """Each is an element's id and what has gone wrong there."""


def info_of(kernel: Kernel, over: bool = False) -> ProcessInfo:
    """`over` says that the execution has ended, so that its tokens are no longer active."""
    process, state = kernel.run.process, kernel.state
    nodes = process.nodes | {process.id: process.root}

    def drawn(node: str) -> str:
        """A copy of a global task is drawn as its call. What a reader made up is not drawn."""
        return nodes[node].shown_as if nodes[node].action or not nodes[node].type else node

    root, *tokens = state.tokens.values()
    working = (it for it in tokens if it.role in ("node", "inner") and it.loop is None)
    finished = Counter[str]()
    for element, count in state.passed.items():
        if not (element in nodes and nodes[element].made_up):
            finished[drawn(element) if element in nodes else element] += count
    return ProcessInfo(
        process.id,
        process.file,
        root.variables,
        dict(finished),
        {} if over else dict(Counter(drawn(it.node) for it in working)),
        [(drawn(it.node), it.reason) for it in kernel.incidents.values()],
    )


def svg_of(bundle: Bundle, info: ProcessInfo) -> str:
    marks = diagram.Marks(info.finished, info.active, {element for element, _ in info.incidents})
    return diagram.svg(bundle.drawings[info.file], info.process, marks)
