"""Builds an action from a step, and performs it inside a real step of a real runtime."""

from dataclasses import dataclass

import perdure
from perdure.processes.commands.building import build_action
from perdure.processes.commands.model import Action
from perdure.processes.commands.performing import perform
from perdure.processes.commands.policy import Policy


def http(line, **rest):
    return {"type": "http-api", "command": line, **rest}


def at(url, **rest):
    return {"type": "http-api", "name": "api", "address": {"url": [url]}, **rest}


def host(server):
    return f"127.0.0.1:{server.server_port}"


def playbook(*commands, targets=(), login=None, declared=None, **step):
    """With one action, `action--1`. Each target has the login."""
    auth = {"authentication_info": "login--1"} if login else {}
    defined = {f"target--{n}": target | auth for n, target in enumerate(targets)}
    action = {"type": "action", "name": "act", "commands": list(commands), "agent": "agent--1"}
    action |= {"targets": list(defined)} if defined else {}
    return {
        "type": "playbook",
        "spec_version": "cacao-2.0",
        "id": "playbook--61a6c41e-6efc-4516-a242-dfbc5c89d562",
        "name": "test",
        "created_by": "identity--5abe695c-7bd5-4c31-8824-2528696cdbf1",
        "created": "2024-01-01T00:00:00.000Z",
        "modified": "2024-01-01T00:00:00.000Z",
        "playbook_variables": declared or {},
        "workflow_start": "start--1",
        "workflow": {
            "start--1": {"type": "start", "on_completion": "action--1"},
            "action--1": action | {"on_completion": "end--1"} | step,
            "end--1": {"type": "end"},
        },
        "agent_definitions": {"agent--1": {"type": "group", "name": "SOC"}},
        "target_definitions": defined,
        "authentication_info_definitions": {"login--1": login} if login else {},
    }


@dataclass
class Built:
    action: Action
    secrets: dict
    notes: list

    async def perform(self, variables=None, progress=None, **allowed):
        outcome = []

        @perdure.step
        async def once() -> None:
            policy = Policy(**allowed)
            try:
                reply = await perform(self.action, variables or {}, progress, policy, self.secrets)
                outcome.append(reply)
            except Exception as error:
                outcome.append(error)

        @perdure.workflow
        async def around() -> None:
            await once()

        async with perdure.Runtime(":memory:", [around]) as runtime:
            await (await runtime.start(around)).result()
        if isinstance(outcome[0], Exception):
            raise outcome[0]
        return outcome[0]

    async def approve(self, variables=None, **allowed):
        asked = await self.perform(variables, **allowed)
        return await self.perform(variables, asked.progress, **allowed)


def built(*commands, **options):
    file = playbook(*commands, **options)
    return Built(*build_action(file["workflow"]["action--1"], file))
