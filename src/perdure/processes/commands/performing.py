"""Carries out an action: one command on one target in each call."""

import copy
from collections.abc import Mapping
from typing import Any

from perdure.processes.commands.model import Action
from perdure.processes.commands.policy import Policy
from perdure.processes.jobs import Reply


async def perform(
    action: Action,
    variables: Mapping[str, Any],
    progress: Any,
    policy: Policy,
    secrets: Mapping[str, str],
) -> Reply:
    raise NotImplementedError


def wants_handler(action: Action, policy: Policy) -> bool:
    return False


def describe(action: Action, variables: Mapping[str, Any]) -> list[str]:
    return []


def job_fields(action: Action) -> dict[str, Any]:
    fields = {"commands": [*action.commands], "targets": [*action.targets], "agent": action.agent}
    return copy.deepcopy(fields)
