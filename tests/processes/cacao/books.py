"""Small playbooks for tests. A step's id is the keyword under which it is given."""

import json

import perdure
from perdure.processes.cacao import read

AGENT = "individual--5d3f0c1e-8a47-4b7a-9d55-0c3b6f1e2a90"
END = {"type": "end"}


def playbook(first, header=None, **steps):
    return {
        "type": "playbook",
        "spec_version": "cacao-2.0",
        "id": "playbook--0b9f6a52-3c1d-4e8f-a7b4-5e2d9c8f1a03",
        "name": "Contain a host",
        "created_by": "identity--7c2e4b19-6d0a-4f35-b8c1-9a3e5d7f2b64",
        "created": "2025-01-01T00:00:00.000Z",
        "modified": "2025-01-01T00:00:00.000Z",
        "agent_definitions": {AGENT: {"type": "individual", "name": "Analyst"}},
        "workflow_start": "start",
        "workflow": {"start": {"type": "start", "on_completion": first}, **steps, "end": END},
        **(header or {}),
    }


def step(type, then, **fields):
    return {"type": type, **({"on_completion": then} if then else {}), **fields}


def action(then="end", **fields):
    if "on_success" in fields:
        then = None
    commands = [{"type": "manual", "command": "Do it"}]
    return step("action", then, **{"agent": AGENT, "commands": commands, **fields})


def branch(condition, on_true, on_false=None, then=None, **fields):
    otherwise = {"on_false": on_false} if on_false else {}
    return step("if-condition", then, condition=condition, on_true=on_true, **otherwise, **fields)


def loop(condition, body, then="end", **fields):
    return step("while-condition", then, condition=condition, on_true=body, **fields)


def parallel(*branches, then=None, **fields):
    return step("parallel", then, next_steps=list(branches), **fields)


def declare(**values):
    """`n=1` declares `__n__`. A dict is the whole declaration."""
    types = {int: "integer", bool: "bool", str: "string"}
    return {
        f"__{name}__": it
        if isinstance(it, dict)
        else {"type": types[type(it)], "value": it if isinstance(it, str) else json.dumps(it)}
        for name, it in values.items()
    }


def variables(**values):
    return {"playbook_variables": declare(**values)}


def encoded(book):
    return json.dumps(book, indent=2).encode()


def reading(book, **options):
    return read(encoded(book), "book.json", **options)


def errors(found):
    return [problem for problem in found.problems if problem.severity == "error"]


def line_of(book, text):
    (line,) = (at for at, it in enumerate(encoded(book).decode().split("\n"), 1) if text in it)
    return line


class Desk:
    """Loads playbooks with a handler for each action, and notes the order in which they end."""

    def __init__(self, folder):
        self.folder = folder
        self.done = []

    def save(self, book, name="book.json"):
        (self.folder / name).write_bytes(encoded(book))
        return self.folder / name

    def load(self, book, handlers=None, **options):
        actions = [id for id, it in book["workflow"].items() if it["type"] == "action"]
        handlers = dict.fromkeys(actions) | (handlers or {})
        noting = {id: self._noting(handler) for id, handler in handlers.items()}
        return perdure.load(self.save(book), handlers=noting, **options)

    def _noting(self, handler):
        async def handle(job):
            result = handler(job) if callable(handler) else handler
            result = await result if hasattr(result, "__await__") else result
            self.done.append(job.element_id)
            return result

        return handle
