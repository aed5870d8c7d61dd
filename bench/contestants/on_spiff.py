"""SpiffWorkflow has no store, so this saves each instance as its own serializer gives it."""

import json
import sqlite3
import sys
import time

from SpiffWorkflow import TaskState
from SpiffWorkflow.bpmn import BpmnWorkflow
from SpiffWorkflow.bpmn.parser import BpmnParser
from SpiffWorkflow.bpmn.serializer import BpmnWorkflowSerializer
from SpiffWorkflow.bpmn.specs.defaults import ScriptTask

from bench import diagrams


def main(directory: str) -> dict[str, float]:
    parser, serializer = BpmnParser(), BpmnWorkflowSerializer()
    parser.add_bpmn_file(diagrams.chain(directory))
    spec = parser.get_spec("chain")
    db = sqlite3.connect(f"{directory}/spiff.db", isolation_level=None)
    db.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
        "CREATE TABLE instances (id INTEGER PRIMARY KEY, state TEXT)"
    )

    def step(number: int, instance: BpmnWorkflow) -> None:
        task = instance.get_next_task(state=TaskState.READY)
        task.run()
        if isinstance(task.task_spec, ScriptTask):
            state = serializer.serialize_json(instance)
            db.execute("INSERT OR REPLACE INTO instances VALUES (?, ?)", (number, state))

    def run(count: int) -> float:
        started = time.perf_counter()
        instances = [BpmnWorkflow(spec) for _ in range(count)]
        for instance in instances:
            instance.get_next_task(state=TaskState.READY).data["count"] = 0
        while not instances[-1].is_completed():
            for number, instance in enumerate(instances):
                step(number, instance)
        assert all(instance.data["count"] == diagrams.TASKS for instance in instances)
        return time.perf_counter() - started

    run(20)  # warm up
    seconds = sum(run(diagrams.IN_FLIGHT) for _ in range(diagrams.BATCHES))
    return {"instances": diagrams.BATCHES * diagrams.IN_FLIGHT / seconds}


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1])))
