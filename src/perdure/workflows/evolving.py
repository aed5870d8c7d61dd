"""For executions that outlive their code, or any sensible length of journal."""

from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any, NoReturn, ParamSpec

from msgspec import Raw

from perdure.errors import UsageError
from perdure.journal import ids
from perdure.workflows.definitions import Workflow
from perdure.workflows.loop import current_instance

if TYPE_CHECKING:
    from perdure.workflows.instance import Instance

P = ParamSpec("P")


class Continuing(BaseException):
    """Unwinds a workflow that has called `continue_as_new`. Never catch it."""

    def __init__(self, workflow: Workflow[..., Any], packed: Raw) -> None:
        super().__init__(workflow.digest)
        self.workflow = workflow
        self.packed = packed


def patched(name: str) -> bool:
    """Whether to take the new branch: False if the execution got here before the patch did.

    An execution gets the same answer for one name, however often it asks.
    """
    return decided(current_instance("patched"), ids.check_name(name, "A patch's name"), True)


def decided(instance: "Instance", name: str, answer: bool) -> bool:
    """`answer`, unless the execution has asked before. Only a yes takes room in the journal."""
    recorder = instance.recorder
    if name not in instance.patches:
        recorded = name in recorder.patches.values()
        instance.patches[name] = recorded or (recorder.live and answer)
        if instance.patches[name] and not recorded:
            recorder.instant(instance.promises.allocate(), "Patch", name, Raw(b"null"))
    return instance.patches[name]


def continue_as_new(
    workflow: Callable[P, Coroutine[Any, Any, Any]], /, *args: P.args, **kwargs: P.kwargs
) -> NoReturn:
    """End this journal, and start the workflow afresh under the same key. It does not return.

    `workflow` is the running one, or another version of it.
    """
    running = current_instance("continue_as_new").workflow
    if not isinstance(workflow, Workflow) or workflow.name != running.name:
        raise UsageError(
            "continue_as_new takes the running workflow, or another version of it, and then its "
            f"arguments: write continue_as_new({running.name}, ...)."
        )
    packed = workflow.signature.pack(args, kwargs)
    workflow.signature.unpack(packed)
    raise Continuing(workflow, packed)


def continuation_in(error: BaseException) -> Continuing | None:
    """It may have come up through task groups. A failure beside it takes precedence."""
    if isinstance(error, BaseExceptionGroup):
        found = [continuation_in(member) for member in error.exceptions]
        return found[0] if all(found) else None
    return error if isinstance(error, Continuing) else None
