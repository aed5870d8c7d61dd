"""Run the agent and show what it says. With the same key, it resumes."""

import argparse
import asyncio
import logging
import os

import model
from agent import agent

import perdure


async def chat(key: str, patience: float) -> None:
    async with perdure.Runtime(os.environ.get("PERDURE_STORE", "perdure.db"), [agent]) as runtime:
        execution = await runtime.start(agent, "Order 7 is no good.", patience, key=key)
        step = attempt = None
        async for output in execution.output():
            if output.step is None:  # not a token, but the workflow's own question
                call = output.value
                print(f"\nTo allow {call['tool']} {call['arguments']}, run:")
                print(f"  perdure signal {key} {call['signal']} true", end="", flush=True)
                continue
            if output.step != step:
                print("\nmodel: ", end="")
            elif output.attempt != attempt:
                print("[cut off]\nmodel: ", end="")
            step, attempt = output.step, output.attempt
            print(output.value, end="", flush=True)
        print()
        await execution.result()  # raises if it has failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("key")
    parser.add_argument("--patience", type=float, default=600, help="seconds to wait for approval")
    options = parser.parse_args()
    logging.basicConfig(format="[%(message)s]")
    perdure.logger.setLevel(logging.INFO)
    if "MODEL_URL" not in os.environ:
        os.environ["MODEL_URL"] = f"http://127.0.0.1:{model.serve().server_port}"
    asyncio.run(chat(options.key, options.patience))
