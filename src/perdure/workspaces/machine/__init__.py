"""A workspace's rules. It takes one input at a time, and reaches the world through a port."""

from perdure.workspaces.machine.machine import Machine
from perdure.workspaces.machine.turn import Port

__all__ = ["Machine", "Port"]
