"""`python -m tests.processes.durable.victim DIRECTORY KIND STORES` kills a worker at each moment.

Run n has the store `STORES.format(n)`, and notes in `n.log` each task that it begins.
"""

import asyncio
import sys
from pathlib import Path

import perdure
from tests.processes.cacao import books
from tests.support import diagrams as d
from tests.support.stores import lease_for
from tests.support.victims import kill_at_each_moment, with_moments

CHILD = "playbook--6a1d4c2e-9b3f-4e57-8c10-2f7e5b9d3a64"
TASKS = ["early", "left", "inner", "last"]
"""In both files. A timer comes before `inner`, which is in what is called."""


def bpmn(folder):
    main = d.process(
        "start -> early -> and -> left -> and2 -> last -> end",
        "and -> pause -> c -> and2",
        d.catch("pause", d.timer("PT0.02S")),
        d.call("c", "child"),
    )
    return d.write(folder, main, d.process("start1 -> inner -> end1", id="child")), []


def cacao(folder):
    book = books.playbook(
        "early",
        books.variables(early=0, left=0, inner=0, last=0),
        early=books.action("split"),
        split=books.parallel("left", "c", then="last"),
        left=books.action("end1"),
        c=books.step(
            "playbook-action", "end2", playbook_id=CHILD, delay=20, out_args=["__inner__"]
        ),
        end1=books.END,
        end2=books.END,
        last=books.action(),
    )
    header = {"id": CHILD, **books.variables(inner=0)}
    child, desk = books.playbook("inner", header, inner=books.action()), books.Desk(folder)
    return desk.save(book), [desk.save(child, "child.json")]


class Worker:
    def __init__(self, folder, kind, stores):
        self._folder, self._stores = folder, stores
        path, calls = {"bpmn": bpmn, "cacao": cacao}[kind](folder)
        self._process = perdure.load(path, calls=calls, handlers=dict.fromkeys(TASKS, self._handle))

    async def run(self, number, moment=lambda: None):
        self._log, self._moment = self._folder / f"{number}.log", moment
        store = await with_moments(self._stores.format(number), moment)
        async with perdure.Runtime(
            store, [self._process], lease=lease_for(self._stores)
        ) as runtime:
            return await (await runtime.start(self._process, key="k")).result()

    async def _handle(self, job):
        with self._log.open("a") as log:
            print(job.element_id, perdure.current_step().idempotency_key, file=log)
        self._moment()
        name = f"__{job.element_id}__"
        return {name: job.variables.get(name, 0) + 1}


if __name__ == "__main__":
    worker = Worker(Path(sys.argv[1]), *sys.argv[2:])
    kill_at_each_moment(lambda number, moment: asyncio.run(worker.run(number, moment)))
