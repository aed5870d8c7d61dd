import asyncio
import json
import sys

import perdure
from bench import diagrams, workloads


async def double(job: perdure.Job) -> dict[str, int]:
    return {"double": 2 * job.variables["item"]}


async def main(directory: str) -> dict[str, float]:
    chain = perdure.load(diagrams.chain(directory))
    for_each = perdure.load(diagrams.for_each(directory), handlers={"*": double})
    async with perdure.Runtime(f"{directory}/bench.db", [chain, for_each]) as runtime:

        async def count():
            result = await (await runtime.start(chain, {"count": 0})).result()
            assert result["count"] == diagrams.TASKS

        async def double_all(size):
            result = await (await runtime.start(for_each, {"items": [*range(size)]})).result()
            assert result["doubles"] == [*range(0, 2 * size, 2)]

        async def run(size):
            return await workloads.timed(asyncio.gather(*(count() for _ in range(size))))

        await run(20)  # warm up
        seconds = sum([await run(diagrams.IN_FLIGHT) for _ in range(diagrams.BATCHES)])
        # Ten small ones, so that both sides do the same work and meet the same share of pauses.
        small = sum([await workloads.timed(double_all(1000)) for _ in range(10)]) / 10
        large = await workloads.timed(double_all(10_000))
    instances = diagrams.BATCHES * diagrams.IN_FLIGHT / seconds
    return {"instances": instances, "multi-instance": large / small}


if __name__ == "__main__":
    print(json.dumps(asyncio.run(main(sys.argv[1]))))
