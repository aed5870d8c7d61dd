"""The port through which the kernel reaches the world. No call may block, or call back."""

from dataclasses import dataclass
from typing import Any, Protocol

from perdure.processes.kernel.state import Ask, Child, Invoke, Receive, Timer, Values
from perdure.processes.model import Node

HostWait = Invoke | Ask | Child | Timer | Receive


@dataclass(frozen=True)
class Publication:
    name: str
    payload: Any
    correlation: str = ""
    broadcast: bool = False
    """The kernel has given it to its own instance already."""
    private: bool = False
    """It is only for the instances that this one has started, or been started by."""


class Host(Protocol):
    def now(self) -> int:
        """Unix milliseconds."""

    def replaces(self, node: Node) -> bool:
        """Whether a handler does this node's work, although it is no `job`."""

    def open(self, wait: HostWait) -> None:
        """Begin this, and tell `Kernel.complete` or `Kernel.fail` how it ends."""

    def close(self, wait: HostWait) -> None:
        """It has ended, or is no longer wanted. Each wait is closed once."""

    def publish(self, publication: Publication) -> None: ...

    def escalate(self, code: str, variables: Values) -> None:
        """Pass an escalation to the process that called this one."""
