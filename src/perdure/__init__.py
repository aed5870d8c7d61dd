"""Durable execution for Python: the machine dies, the work carries on."""

from perdure.clock import Clock
from perdure.engine.limits import Limits
from perdure.errors import (
    AlreadyFinished,
    BadValue,
    Cancelled,
    Held,
    HttpError,
    KeyConflict,
    NotFound,
    PerdureError,
    StepTimeout,
    StoreDamaged,
    StoreError,
    StoreUnavailable,
    UsageError,
)
from perdure.journal.status import Status
from perdure.runtime import Execution, ExecutionInfo, Runtime
from perdure.workflows.attempts import StepInfo, current_step
from perdure.workflows.definitions import Step, Workflow, step, workflow
from perdure.workflows.http import HttpResponse, http
from perdure.workflows.join_sets import JoinSet
from perdure.workflows.operations import join_set, now, random, receive, uuid4
from perdure.workflows.retry import Retry

__all__ = [
    "AlreadyFinished",
    "BadValue",
    "Cancelled",
    "Clock",
    "Execution",
    "ExecutionInfo",
    "Held",
    "HttpError",
    "HttpResponse",
    "JoinSet",
    "KeyConflict",
    "Limits",
    "NotFound",
    "PerdureError",
    "Retry",
    "Runtime",
    "Status",
    "Step",
    "StepInfo",
    "StepTimeout",
    "StoreDamaged",
    "StoreError",
    "StoreUnavailable",
    "UsageError",
    "Workflow",
    "current_step",
    "http",
    "join_set",
    "now",
    "random",
    "receive",
    "step",
    "uuid4",
    "workflow",
]
