"""Run the team and print its report. With the same key, it resumes."""

import argparse
import asyncio
import os

from team import OPTIONS, coordinator, researcher

import perdure

TOPICS = ["tides", "glaciers", "monsoons"]


async def study(key: str) -> None:
    store = os.environ.get("PERDURE_STORE", "perdure.db")
    async with perdure.Runtime(store, [coordinator, researcher]) as runtime:
        team = await runtime.start_workspace(coordinator, TOPICS, key=key, **OPTIONS)
        result, shown = asyncio.create_task(team.result()), set()
        while not result.done():
            for task in await runtime.tasks(key):
                if task.id not in shown:
                    shown.add(task.id)
                    print(f"{task.title}\n  perdure tasks complete {task.id}", flush=True)
            await asyncio.wait([result], timeout=0.1)
        print(*result.result(), sep="\n")
        print((await team.info()).usage.tokens, "tokens")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("key")
    key = parser.parse_args().key
    if "MODEL_URL" not in os.environ:
        parser.error("Start model.py, and set MODEL_URL to what it prints.")
    asyncio.run(study(key))
