"""Undoing what has been completed, latest first, and cancelling transactions."""

from perdure.processes.kernel import catching
from perdure.processes.kernel.run import Run
from perdure.processes.kernel.state import Completed, Token
from perdure.processes.model import Trigger


def remember(run: Run, token: Token) -> None:
    """Each pass of a loop is undone by itself, and sees the variables that were its own."""
    node = run.node(token)
    if not (node.compensation or token.done) or token.loop is not None or token.interrupted:
        return
    scope, variables = run.parent(token), token.variables
    if token.role == "inner":
        scope, variables = run.parent(run.parent(scope)), scope.variables | variables
    if scope.role != "undo":
        scope.done.append(Completed(node.id, variables, token.done))


def begin(run: Run, thrower: Token, trigger: Trigger) -> None:
    scope = run.parent(thrower)
    scopes = [scope]
    if scope.parent is not None:
        start = run.process.nodes.get(scope.via)
        if run.parent(scope).role == "undo" or (start is not None and start.owner):
            scopes.insert(0, run.parent(scope))  # an event sub-process acts for what is around it
    undoer = run.spawn(thrower if trigger.wait else scope, thrower.node, "undo", "undo")
    for it in scopes:
        undoer.undo += [done for done in it.done if trigger.activity in ("", done.node)]
        it.done = [done for done in it.done if trigger.activity not in ("", done.node)]


def undo(run: Run, token: Token) -> None:
    while token.undo:
        latest = token.undo.pop()
        if handler := run.process.nodes[latest.node].compensation:
            token.variables, token.done = dict(latest.variables), latest.inner
            run.spawn(token, handler, "arm")
            return
        token.undo += [
            Completed(it.node, latest.variables | it.variables, it.inner) for it in latest.inner
        ]
    run.remove(token)


def cancel(run: Run, thrower: Token) -> None:
    found, transaction = catching.catcher(run, thrower, "cancel"), run.parent(thrower)
    while found is not None and transaction.node != found.token.node:
        transaction = run.parent(transaction)
    catching.interrupt(run, transaction)
    transaction.stage = "cancelled"
    undoer = run.spawn(transaction, thrower.node, "undo", "undo")
    undoer.undo, transaction.done = transaction.done, []


def cancelled(run: Run, transaction: Token) -> None:
    if (found := catching.catcher(run, transaction, "cancel")) is not None:
        catching.fire(run, found, {})
    elif transaction.parent is None:
        run.then(transaction, "finish")
    else:
        run.remove(transaction)
