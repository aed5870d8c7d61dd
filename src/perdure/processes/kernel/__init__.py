"""The one state machine that runs every process. It does no I/O, and reads no clock of its own.

An instance is a tree of tokens. Each token is at a node and has a *stage*: the next thing that it
will do. Tokens take turns, first come first served, until all of them wait. In its turn a token
goes through the stages of one node, until it waits or has left. A token with children has its turn
when the last child has gone. Every stage evaluates first and changes the state afterwards, so one
that fails can simply be taken again.

Stored journals replay only under this order, so it is part of the store's format.
"""

from perdure.processes.kernel.host import Host, Publication
from perdure.processes.kernel.kernel import Kernel
from perdure.processes.kernel.state import State

__all__ = ["Host", "Kernel", "Publication", "State"]
