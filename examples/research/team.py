"""A coordinator and its researchers: bounded in cost and time, and supervised by a person."""

import asyncio
import os

import httpx

import perdure
from perdure import workspaces
from perdure.workspaces import Budget, Gate, OutagePolicy

OPTIONS = {
    "budget": Budget(tokens=5000),
    "on_outage": OutagePolicy(failures=3, gate=Gate(timeout=30, fallback="approve")),
}


@perdure.step(retry=perdure.Retry(attempts=2, backoff=0.1), timeout=120)
async def ask_model(prompt: str) -> tuple[str, int]:
    async with httpx.AsyncClient(timeout=None, trust_env=False) as client:
        response = await client.post(os.environ["MODEL_URL"], json={"prompt": prompt})
    answer = response.raise_for_status().json()
    return answer["text"], answer["tokens"]


@perdure.workflow
async def researcher(topic: str) -> str:
    me, notes = workspaces.current(), topic
    for task in ("Survey", "Summarise"):
        while True:
            try:
                notes, tokens = await ask_model(f"{task}: {notes}")
                break
            except (httpx.HTTPError, perdure.StepTimeout):
                await me.wait_out("model_unavailable", longest=60)
        await me.checkpoint(notes, tokens=tokens)
    return notes


@perdure.workflow
async def coordinator(topics: list[str]) -> list[str]:
    me, share = workspaces.current(), Budget(tokens=1000)
    team = [await me.spawn(researcher, it, name=it, budget=share, timeout=3600) for it in topics]
    report = await asyncio.gather(*map(me.integrate, team))
    await me.approval("Publish the report", Gate(timeout=86_400), report)
    return report
