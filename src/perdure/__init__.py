"""Durable execution for Python: the machine dies, the work carries on."""

import importlib as _importlib
import typing as _typing

from perdure.blocking import (
    BlockingExecution,
    BlockingRuntime,
    BlockingSchedule,
    BlockingTask,
    BlockingTransaction,
    BlockingWorkspace,
)
from perdure.clock import Clock
from perdure.clock.cron import Cron
from perdure.encryption import Encryption
from perdure.engine.limits import Limits
from perdure.errors import (
    AlreadyFinished,
    BadValue,
    BpmnError,
    Cancelled,
    CodecError,
    Duplicate,
    Held,
    HttpError,
    InvalidProcess,
    KeyConflict,
    NotFound,
    PerdureError,
    ProcessError,
    StepTimeout,
    StoreDamaged,
    StoreError,
    StoreUnavailable,
    Terminated,
    TimedOut,
    UsageError,
)
from perdure.journal.sealing import PayloadCodec
from perdure.journal.status import Status
from perdure.runtime import (
    ClientTransaction,
    Execution,
    ExecutionInfo,
    Output,
    Pruned,
    Runtime,
    Schedule,
    ScheduleInfo,
    Task,
    TaskInfo,
)
from perdure.store.records import QueueInfo
from perdure.workflows.attempts import StepInfo
from perdure.workflows.definitions import Step, Workflow, step, workflow
from perdure.workflows.evolving import continue_as_new, patched
from perdure.workflows.http import HttpResponse, http
from perdure.workflows.join_sets import JoinSet
from perdure.workflows.logs import is_replaying, logger
from perdure.workflows.operations import join_set, now, random, receive, uuid4
from perdure.workflows.publishing import Request, emit, receive_request, set_state
from perdure.workflows.queues import Queue, Rate
from perdure.workflows.retry import Retry
from perdure.workflows.step_calls import current_step, heartbeat, last_heartbeat
from perdure.workflows.topics import broadcast, publish, subscribe
from perdure.workflows.transactions import Transaction, current_transaction

__all__ = [
    "AlreadyFinished",
    "BadValue",
    "BlockingExecution",
    "BlockingRuntime",
    "BlockingSchedule",
    "BlockingTask",
    "BlockingTransaction",
    "BlockingWorkspace",
    "BpmnError",
    "Cancelled",
    "ClientTransaction",
    "Clock",
    "CodecError",
    "Cron",
    "DeadLetter",
    "Duplicate",
    "Encryption",
    "Execution",
    "ExecutionInfo",
    "Held",
    "HttpError",
    "HttpResponse",
    "InvalidProcess",
    "Job",
    "JoinSet",
    "KeyConflict",
    "Limits",
    "LinkInfo",
    "Nats",
    "NotFound",
    "Output",
    "PayloadCodec",
    "PerdureError",
    "ProcessError",
    "ProcessInfo",
    "Pruned",
    "Queue",
    "QueueInfo",
    "Rate",
    "Request",
    "Retry",
    "Runtime",
    "Schedule",
    "ScheduleInfo",
    "Status",
    "Step",
    "StepInfo",
    "StepTimeout",
    "StoreDamaged",
    "StoreError",
    "StoreUnavailable",
    "Task",
    "TaskInfo",
    "Terminated",
    "TimedOut",
    "Transaction",
    "UsageError",
    "Webhook",
    "WebhookReceiver",
    "Workflow",
    "broadcast",
    "continue_as_new",
    "current_step",
    "current_transaction",
    "emit",
    "heartbeat",
    "http",
    "is_replaying",
    "join_set",
    "last_heartbeat",
    "load",
    "logger",
    "now",
    "patched",
    "publish",
    "random",
    "receive",
    "receive_request",
    "set_state",
    "step",
    "subscribe",
    "uuid4",
    "workflow",
]

if _typing.TYPE_CHECKING:
    from perdure import feel as feel
    from perdure import testing as testing
    from perdure import workspaces as workspaces
    from perdure.bus.dead_letters import DeadLetter
    from perdure.bus.nats import Nats
    from perdure.bus.outboxes import LinkInfo
    from perdure.bus.webhook import Webhook
    from perdure.bus.webhook_receiver import WebhookReceiver
    from perdure.processes.jobs import Job
    from perdure.processes.loading import load
    from perdure.processes.progress import ProcessInfo
else:
    _LAZY = {
        "DeadLetter": "bus.dead_letters",
        "Job": "processes.jobs",
        "LinkInfo": "bus.outboxes",
        "Nats": "bus.nats",
        "ProcessInfo": "processes.progress",
        "Webhook": "bus.webhook",
        "WebhookReceiver": "bus.webhook_receiver",
        "load": "processes.loading",
    }

    def __getattr__(name: str) -> object:
        if name in ("feel", "testing", "workspaces"):  # few programs need them
            return _importlib.import_module(f"perdure.{name}")
        if name in _LAZY:
            return getattr(_importlib.import_module(f"perdure.{_LAZY[name]}"), name)
        raise AttributeError(f"module 'perdure' has no attribute {name!r}")
