"""What an execution waits for from outside, with the command that would give it."""

from perdure.cli import wording
from perdure.runtime.tasks import TaskInfo
from perdure.store.records import Subscription

OF_WORKSPACES = {"gate": "Approved", "escalation": "Answered"}
"""Their kinds of task, and what it is to complete one."""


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


def command_of(info: TaskInfo) -> str:
    """What follows its title. An approval is never named without its command."""
    command = info.details.get("command") if info.kind != "user" else None
    return f": {wording.one_line(str(command))}" if command else ""


def task(info: TaskInfo) -> str:
    words = "the task {!r}"
    if info.kind == "approval":
        words = "approval of {!r}" if info.details.get("runs") else "someone to run {!r} by hand"
    return words.format(title(info)) + command_of(info)


def completed(info: TaskInfo) -> str:
    subject = f"{title(info)!r} of {info.key!r}"
    if info.kind != "approval":
        return f"{OF_WORKSPACES.get(info.kind, 'Completed')} {subject}."
    if info.details.get("runs"):
        return f"Approved {subject}."
    return f"Recorded that you ran {subject}. For perdure to run one, give --allow-command."


def how_to(action: str, info: TaskInfo, store: str) -> str:
    return wording.command("tasks", action, info.id, store=store)
