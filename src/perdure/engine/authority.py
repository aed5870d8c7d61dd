"""A node's authority over one stream.

Only an active owner starts steps or children. While it hands over it still records what was
already under way. Once it has recorded its release, or lost the stream, it writes nothing more.
"""

from enum import Enum, auto


class Authority(Enum):
    ACTIVE_OWNER = auto()
    HANDOFF_INITIATED = auto()
    HANDOFF_PENDING = auto()
    RETIRED = auto()
    RECOVERY_REQUIRED = auto()


class Trigger(Enum):
    DRAIN = auto()
    """The node is shutting down."""
    RELEASE = auto()
    """The write that gives the stream up is queued."""
    CONFIRM = auto()
    """That write is durable."""
    LOSE = auto()
    """A write was fenced, or the lease was taken away."""


TRANSITIONS = {
    (Authority.ACTIVE_OWNER, Trigger.DRAIN): Authority.HANDOFF_INITIATED,
    (Authority.HANDOFF_INITIATED, Trigger.RELEASE): Authority.HANDOFF_PENDING,
    (Authority.HANDOFF_PENDING, Trigger.CONFIRM): Authority.RETIRED,
    (Authority.ACTIVE_OWNER, Trigger.LOSE): Authority.RECOVERY_REQUIRED,
    (Authority.HANDOFF_INITIATED, Trigger.LOSE): Authority.RECOVERY_REQUIRED,
    (Authority.HANDOFF_PENDING, Trigger.LOSE): Authority.RECOVERY_REQUIRED,
}


def after(state: Authority, trigger: Trigger) -> Authority:
    """The next state. A transition that the table lacks stops the stream too.

    Nothing leads back to ACTIVE_OWNER: only a new claim does, with a new epoch.
    """
    return TRANSITIONS.get((state, trigger), Authority.RECOVERY_REQUIRED)
