"""From an action step in a file to the `Action` that is stored, which holds no credential."""

from typing import Any, Literal

from perdure.processes.commands.model import Action

Note = tuple[Literal["error", "warning"], str]


def build_action(
    step: dict[str, Any], playbook: dict[str, Any], step_id: str = ""
) -> tuple[Action, dict[str, str], list[Note]]:
    """The action, the credentials that were taken out of it, and what is wrong with it."""
    return Action(), {}, []


def credential_variables(playbook: dict[str, Any]) -> set[str]:
    """Variables that stand for a credential. The model must leave out their `value`."""
    return set()
