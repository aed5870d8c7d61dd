"""The public objects, which put the parts together."""

from perdure.runtime.execution import Execution, Output
from perdure.runtime.inspection import ExecutionInfo
from perdure.runtime.retention import Pruned
from perdure.runtime.runtime import Runtime
from perdure.runtime.schedules import Schedule, ScheduleInfo
from perdure.runtime.tasks import Task, TaskInfo
from perdure.runtime.transaction import ClientTransaction

__all__ = [
    "ClientTransaction",
    "Execution",
    "ExecutionInfo",
    "Output",
    "Pruned",
    "Runtime",
    "Schedule",
    "ScheduleInfo",
    "Task",
    "TaskInfo",
]
