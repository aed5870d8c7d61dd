"""An agent: the model and its tools take turns, and a person approves what spends money."""

import asyncio
import json
import os
from dataclasses import asdict, dataclass, field

import httpx

import perdure

MOST_TURNS = 20
RETRY = perdure.Retry(attempts=5)


@dataclass
class Message:
    role: str
    text: str = ""
    tool: str | None = None
    arguments: dict[str, int] = field(default_factory=dict)


@perdure.step(retry=RETRY, timeout=120)
async def ask_model(messages: list[Message]) -> Message:
    reply, url = Message("assistant"), os.environ["MODEL_URL"]
    async with (
        httpx.AsyncClient(timeout=None, trust_env=False) as client,
        client.stream("POST", url, json=[asdict(message) for message in messages]) as response,
    ):
        async for line in response.raise_for_status().aiter_lines():
            match json.loads(line):
                case {"token": token}:
                    reply.text += token
                    perdure.emit(token)
                case {"tool": tool, "arguments": arguments}:
                    reply.tool, reply.arguments = tool, arguments
                case {"done": True}:
                    return reply
    raise ConnectionError("The model's answer was cut short.")


@perdure.step(retry=RETRY)
async def look_up(order: int) -> str:
    perdure.logger.info("looking up order %d", order)
    return "arrived broken"


@perdure.step(retry=RETRY)
async def refund(order: int) -> str:
    # A real one gives current_step().idempotency_key to the bank.
    perdure.logger.info("refunding order %d", order)
    return "refunded"


TOOLS = {"look_up": look_up, "refund": refund}
NEED_APPROVAL = {"refund"}


async def approved(call: Message, turn: int, patience: float) -> bool:
    signal = f"approve-{turn}"  # so that a late answer cannot approve a later call
    perdure.emit({"tool": call.tool, "arguments": call.arguments, "signal": signal})
    try:
        async with asyncio.timeout(patience):
            return await perdure.receive(signal) is True
    except TimeoutError:
        return False


@perdure.workflow
async def agent(task: str, patience: float) -> str:
    messages = [Message("user", task)]
    for turn in range(MOST_TURNS):
        reply = await ask_model(messages)
        if reply.tool is None:
            return reply.text
        if reply.tool not in TOOLS:
            result = "no such tool"
        elif reply.tool in NEED_APPROVAL and not await approved(reply, turn, patience):
            result = "not approved"
        else:
            result = await TOOLS[reply.tool](**reply.arguments)
        messages += [reply, Message("tool", result)]
    raise RuntimeError(f"The model has no answer after {MOST_TURNS} turns.")
