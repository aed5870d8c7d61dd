"""A stored definition, decoded once for all the instances that are pinned to it."""

import functools

import msgspec

from perdure.engine.sources import source_of
from perdure.errors import ProcessError
from perdure.processes.kernel.graph import Graph
from perdure.processes.model import Bundle
from perdure.store.records import Source

VERSION = "file"
"""Of every process as a workflow. What tells its versions apart is each execution's source."""


class Program:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.bundle = msgspec.json.decode(source.body, type=Bundle)
        self._graphs: dict[str, Graph] = {}

    def graph(self, process: str) -> Graph:
        if process not in self.bundle.processes:
            raise ProcessError(
                f"No loaded file has the process {process!r}. Give its file to the worker, with "
                "--calls or load(calls=[...])."
            )
        if process not in self._graphs:
            self._graphs[process] = Graph(self.bundle.processes[process])
        return self._graphs[process]


@functools.lru_cache(maxsize=256)
def program_of(source: Source) -> Program:
    return Program(source)


def pinned(bundle: Bundle) -> Source:
    return source_of(msgspec.json.encode(bundle))


def route_of(process: str) -> str:
    return f"{process}@{VERSION}"
