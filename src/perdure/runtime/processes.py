"""Looking inside a process instance by replaying it, without its file or its handlers."""

from perdure.engine.engine import Engine
from perdure.errors import UsageError
from perdure.journal.events import ExecutionStarted
from perdure.journal.ids import name_in
from perdure.processes.durable.binding import Binding
from perdure.processes.durable.program import program_of
from perdure.processes.durable.workflow import ProcessWorkflow
from perdure.processes.kernel import Kernel
from perdure.processes.model import Bundle
from perdure.processes.progress import ProcessInfo, info_of, svg_of
from perdure.runtime import inspection
from perdure.runtime.replay import replayer
from perdure.store.records import StreamRecord

__all__ = ["look", "svg_of"]


async def look(engine: Engine, record: StreamRecord) -> tuple[Bundle, ProcessInfo]:
    history, key = await inspection.verified_history(engine.store, record), record.identity.key
    started = history.sound[0].event
    if not isinstance(started, ExecutionStarted) or started.source is None:
        raise UsageError(f"Execution {key!r} is not of a BPMN process or a CACAO playbook.")
    source = await engine.sources.fetch(started.source)
    workflow = ProcessWorkflow(name_in(record.identity.route), source, Binding())
    kernels: list[Kernel] = []
    workflow.on_kernel = kernels.append
    async with replayer([workflow], engine.sealer.codec) as it:
        replayed = await it.stored(history)
    if not kernels or replayed.verdict != "fits":
        why = replayed.message or "It failed before its process began."
        raise UsageError(f"Execution {key!r} cannot be followed. {why}")
    return program_of(source).bundle, info_of(kernels[0], history.record.closed)
