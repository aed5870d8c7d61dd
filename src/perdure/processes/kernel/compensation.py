"""Undoing what has been completed, latest first, and cancelling transactions."""

from perdure.processes.kernel import catching
from perdure.processes.kernel.run import Run
from perdure.processes.kernel.state import Completed, Token, Values
from perdure.processes.model import Trigger


def remember(run: Run, token: Token) -> None:
    """A pass of a loop that is undone by itself sees the variables that were its own."""
    node = run.node(token)
    if token.interrupted:
        return
    as_one = bool(node.compensation) and run.process.nodes[node.compensation].loop is not None
    if node.loop is not None and (token.role == "inner") == as_one:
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
        token.undo += _seeing(latest.variables, latest.inner)
    run.remove(token)


def _seeing(variables: Values, done: list[Completed]) -> list[Completed]:
    """With the variables of the scope that they were in, which has gone."""
    return [Completed(it.node, variables | it.variables, it.inner) for it in done]


def cancel(run: Run, thrower: Token) -> None:
    found = catching.catcher(run, thrower, "cancel")
    transaction = run.parent(thrower) if found is None else found.token
    done, transaction.done = transaction.done, []
    for item in transaction.children if transaction.loop is not None else ():
        for inner in (run.state.tokens[it] for it in run.state.tokens[item].children):
            done += _seeing(run.parent(inner).variables | inner.variables, inner.done)
    catching.interrupt(run, transaction)
    transaction.stage = "cancelled"
    run.spawn(transaction, thrower.node, "undo", "undo").undo = done


def cancelled(run: Run, transaction: Token) -> None:
    if (found := catching.catcher(run, transaction, "cancel")) is not None:
        catching.fire(run, found, {})
    elif transaction.parent is None:
        run.then(transaction, "finish")
    else:
        run.remove(transaction)
