"""A playbook's action, as it is stored: add fields with defaults, and change none."""

from typing import Any

from msgspec import Struct


class Action(Struct, frozen=True, omit_defaults=True):
    """Its objects are the file's, with `*_b64` decoded and a stand-in for each credential."""

    commands: tuple[dict[str, Any], ...] = ()
    targets: tuple[dict[str, Any], ...] = ()
    agent: dict[str, Any] | None = None
    out_args: tuple[str, ...] = ()
    parsed: tuple[str, ...] = ()
    """The `out_args` whose declared type is not text."""
    logins: dict[str, dict[str, Any]] = {}
    """The `authentication_info` of the targets and the agent, by id."""
    secrets: dict[str, str] = {}
    """The name of the secret for each stand-in, and for each variable that holds a credential.

    An action can read no other, whatever its text says.
    """
    timeout_ms: int | None = None


def after_failure(progress: Any) -> Any:
    """Where a retry begins: at the command that failed, whose approval has been used up."""
    return progress and {"at": progress["at"]}
