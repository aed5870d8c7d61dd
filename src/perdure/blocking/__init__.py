"""The runtime for code without an event loop. Each call is handed to the one async API."""

from perdure.blocking.handles import (
    BlockingExecution,
    BlockingSchedule,
    BlockingTask,
    BlockingTransaction,
)
from perdure.blocking.runtime import BlockingRuntime
from perdure.blocking.workspaces import BlockingWorkspace

__all__ = [
    "BlockingExecution",
    "BlockingRuntime",
    "BlockingSchedule",
    "BlockingTask",
    "BlockingTransaction",
    "BlockingWorkspace",
]
