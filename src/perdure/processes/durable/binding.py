"""What one worker brings to a process: handlers, permissions and secrets. None of it is pinned.

A job's step records only its own inputs. The rest of what it sees comes from the instance, which
replay rebuilds, so a journal does not repeat every variable for every task.
"""

import functools
import inspect
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeGuard

from msgspec import Raw

from perdure.errors import BadValue, BpmnError, ProcessError, UsageError
from perdure.journal import failures, values
from perdure.processes import expressions
from perdure.processes.commands import performing
from perdure.processes.commands.policy import Policy
from perdure.processes.jobs import Job, Reply, Variables
from perdure.processes.kernel.state import Values
from perdure.processes.model import Node
from perdure.workflows.attempts import current_attempt
from perdure.workflows.definitions import Body, Definition, Step
from perdure.workflows.placing import Placing
from perdure.workflows.retry import Retry
from perdure.workflows.signature import Arguments, Signature

Updates = Mapping[str, Any] | None
Handler = Callable[[Job], Updates | Awaitable[Updates]] | Step[[Job], Any]


async def _any_job(inputs: Values) -> Reply:
    raise NotImplementedError  # it only lends its signature


class _JobSignature(Signature):
    """Most jobs have no inputs of their own."""

    _NONE = Raw(b'{"inputs":{}}')

    def pack(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Raw:
        return super().pack(args, kwargs) if args[0] else self._NONE

    def unpack(self, raw: Raw) -> Arguments:
        return (({},), {}) if raw is self._NONE else super().unpack(raw)


class _JobStep(Step[..., Reply]):
    """One is made for each job, so it shares all that it can."""

    signature = _JobSignature(_any_job, "a task", {})
    placing = Placing()
    heartbeat_ms: int | None = None
    transactional = False

    def __init__(self, node: Node, body: Body, retry: Retry | None) -> None:
        self.name, self.label = node.id, f"task {node.shown_as!r}"
        self.body, self.retry = body, retry and _sparing_errors(retry)


@dataclass(frozen=True)
class Binding:
    handlers: Mapping[str, Handler] = field(default_factory=dict)
    policy: Policy = field(default_factory=Policy)
    secrets: Mapping[str, str] = field(default_factory=dict, repr=False)
    _bodies: dict[int, Body] = field(default_factory=dict, init=False, repr=False, compare=False)
    """By each handler's identity, since one may have no hash."""

    def handler(self, node: Node) -> Handler | None:
        if not node.type and node.kind != "job":
            return None
        for key in (node.id, node.element, node.type):
            if key and key in self.handlers:
                return self.handlers[key]
        if node.kind != "job" or node.script is not None or "*" not in self.handlers:
            return None
        wanted = node.action is None or performing.wants_handler(node.action, self.policy)
        return self.handlers["*"] if wanted else None

    def step(self, node: Node, attempts: int, variables: Values, progress: Any) -> Step[..., Reply]:
        handler = self.handler(node)
        retry = Retry(attempts, node.backoff_ms / 1000, factor=1) if attempts > 1 else None
        if handler is None:
            body = Body(functools.partial(self._by_itself, node, variables, progress), False)
            return _JobStep(node, body, retry)
        own = self._body_of(handler)
        call = self._by_function if own.threaded else self._by_coroutine
        body = Body(functools.partial(call, own.fn, node, variables), own.threaded)
        if not isinstance(handler, Step):
            return _JobStep(node, body, retry)
        step = _JobStep(node, body, handler.retry or retry)
        step.timeout_ms, step.heartbeat_ms = handler.timeout_ms, handler.heartbeat_ms
        step.transactional = handler.transactional
        return step

    def _body_of(self, handler: Handler) -> Body:
        if isinstance(handler, Step):
            return handler.body
        if id(handler) not in self._bodies:
            self._bodies[id(handler)] = Body(handler, not _is_async(handler))
        return self._bodies[id(handler)]

    def _job(self, node: Node, variables: Values) -> Job:
        more = performing.job_fields(node.action, self.secrets) if node.action else {}
        given = Variables(variables)
        return Job(node.shown_as, node.name, node.type, given, {**node.headers}, **more)

    def _by_function(
        self, handler: Callable[[Job], Any], node: Node, variables: Values, inputs: Values
    ) -> Reply | Awaitable[Reply]:
        try:
            updates = handler(self._job(node, variables))
        except BpmnError as error:
            check_storable(error)
            raise
        return _reply_later(updates) if inspect.isawaitable(updates) else _reply(updates)

    async def _by_coroutine(
        self, handler: Callable[[Job], Any], node: Node, variables: Values, inputs: Values
    ) -> Reply:
        return await _reply_later(handler(self._job(node, variables)))

    async def _by_itself(
        self, node: Node, variables: Values, progress: Any, inputs: Values
    ) -> Reply:
        if node.action is not None:
            action, policy = node.action, self.policy
            return await performing.perform(action, variables, progress, policy, self.secrets)
        if node.script is not None:
            context = expressions.Context(current_attempt.get().engine.clock.now)
            return Reply(expressions.run(node.script, variables, context))
        if not node.optional:
            raise ProcessError(f"This worker has no handler for it. {how_to_handle(node)}")
        return Reply()


def needs_handler(node: Node) -> bool:
    return node.kind == "job" and not (node.optional or node.script or node.action)


def how_to_handle(node: Node) -> str:
    keys = ", ".join(repr(key) for key in dict.fromkeys([node.id, node.type]) if key)
    return f"Give one under {keys} or '*', with --handlers or load(handlers=...)."


def checked_handlers(handlers: Mapping[str, Handler] | None) -> dict[str, Handler]:
    if not isinstance(handlers, Mapping | None):
        raise UsageError(
            "handlers must be a dict from an element's id, a task type or '*' to a function."
        )
    for key, handler in (handlers or {}).items():
        is_step = isinstance(handler, Step) and handler.placing.queue is None
        is_function = callable(handler) and not isinstance(handler, Definition)
        if not (isinstance(key, str) and (is_step or is_function) and _takes_a_job(handler)):
            raise UsageError(
                f"The handler under {key!r} must be a function that takes a perdure.Job, or such a "
                f"@step without a queue, and its key a string. It is {handler!r}."
            )
    return dict(handlers or {})


def check_storable(error: BpmnError) -> None:
    """A recorded exception leaves out what it cannot hold, and these would be missed."""
    what = f"The variables of the error {error.code!r}"
    if not _are_variables(error.variables):
        raise BadValue(f"{what} must be a dict with names as keys, not {error.variables!r:.80}.")
    if (size := len(values.encode(error.variables, what))) > failures.LONGEST_TEXT:
        raise BadValue(
            f"{what} are {size:,} bytes as JSON, past the limit of {failures.LONGEST_TEXT:,}. "
            "Give it only what its catcher needs."
        )


def _are_variables(given: object) -> TypeGuard[Mapping[str, Any]]:
    return isinstance(given, Mapping) and all(isinstance(name, str) for name in given)


def _takes_a_job(handler: Handler) -> bool:
    try:
        inspect.signature(handler.fn if isinstance(handler, Step) else handler).bind(None)
    except TypeError:
        return False
    except ValueError:  # some built-in functions do not say what they take
        pass
    return True


def _is_async(handler: Any) -> bool:
    return inspect.iscoroutinefunction(handler) or inspect.iscoroutinefunction(handler.__call__)


@functools.lru_cache(maxsize=256)
def _sparing_errors(retry: Retry) -> Retry:
    """A BPMN error is an answer, and not a fault that could pass."""
    others = retry.give_up_on if isinstance(retry.give_up_on, tuple) else (retry.give_up_on,)
    return Retry(
        retry.attempts, retry.backoff, retry.factor, retry.max_backoff, (BpmnError, *others)
    )


async def _reply_later(updates: Awaitable[object]) -> Reply:
    try:
        return _reply(await updates)
    except BpmnError as error:
        check_storable(error)
        raise


def _reply(updates: object) -> Reply:
    if updates is None:
        return Reply()
    if not _are_variables(updates):
        raise BadValue(
            f"A handler returns a dict of variables to set, or None. This one gave {updates!r:.80}."
        )
    return Reply(dict(updates))
