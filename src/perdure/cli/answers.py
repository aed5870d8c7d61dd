"""What an execution waits for from outside, with the command that would give it."""

from perdure.cli import wording
from perdure.runtime.tasks import TaskInfo
from perdure.store.records import Subscription


def message(subscription: Subscription) -> str:
    noun = "the signal" if subscription.broadcast else "the message"
    key = f" with the correlation key {subscription.correlation!r}"
    return f"{noun} {subscription.topic!r}{key if subscription.correlation else ''}"


def how_to_publish(subscription: Subscription, store: str) -> str:
    words = ["--correlation", subscription.correlation] if subscription.correlation else []
    words += ["--broadcast"] if subscription.broadcast else []
    return wording.command("publish", subscription.topic, *words, store=store)


def title(task: TaskInfo) -> str:
    return " ".join(task.title.split()) or task.element


def task(info: TaskInfo) -> str:
    """An approval is never named without its command."""
    noun = "approval of" if info.kind == "approval" else "the task"
    command = info.details.get("command") if info.kind != "user" else None
    return f"{noun} {title(info)!r}" + (f": {wording.one_line(str(command))}" if command else "")


def how_to(action: str, info: TaskInfo, store: str) -> str:
    return wording.command("tasks", action, info.id, store=store)
