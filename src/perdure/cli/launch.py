"""What `run` and `start` are asked to begin, checked before any store is created."""

import contextlib
import secrets
from dataclasses import dataclass
from typing import Any, Self

from msgspec import Raw

from perdure.cli import inputs, stores, wording
from perdure.cli.targets import AnyWorkflow
from perdure.errors import BadValue, KeyConflict
from perdure.journal import ids
from perdure.journal.wording import excerpt
from perdure.runtime import Execution, Runtime
from perdure.store.records import StreamRecord
from perdure.workflows.definitions import name_in
from perdure.workflows.signature import Arguments


@dataclass(frozen=True)
class Launch:
    workflow: AnyWorkflow
    key: str
    arguments: Arguments | None
    """None without `--input`, when an execution that exists keeps its own."""

    @classmethod
    def of(cls, workflow: AnyWorkflow, given: str | None, key: str | None) -> Self:
        workflow.signature.check()
        if key is None:
            key = f"{workflow.name[:64]}-{secrets.token_hex(8)}"
        arguments = None if given is None else _unpack(workflow, inputs.read_json(given, "--input"))
        return cls(workflow, ids.check_key(key), arguments)

    async def look(self, location: str) -> StreamRecord | None:
        """The execution, if it exists. Refuses a key that names other work, and missing input."""
        with contextlib.suppress(stores.NoStore):
            store = await stores.connect_briefly(location)
            async with Runtime(store) as client:
                for record in await store.find([self.key]):
                    self._check_workflow(name_in(record.identity.route))
                    if self.arguments is not None:
                        await self.start(client)  # starts nothing, but compares the input
                    return record
        self._arguments()
        return None

    async def start(self, runtime: Runtime) -> Execution[Any]:
        args, kwargs = self._arguments()
        return await runtime.start(self.workflow, *args, key=self.key, kwargs=kwargs)

    def _arguments(self) -> Arguments:
        try:
            return self.arguments or _unpack(self.workflow, Raw(b"{}"))
        except BadValue as error:
            raise BadValue(
                f"""{error} Give its arguments by name: --input '{{"name": value}}'"""
            ) from None

    def _check_workflow(self, stored: str) -> None:
        if stored != self.workflow.name:
            raise KeyConflict(
                f"The key {self.key!r} is taken by an execution of {stored!r}, "
                f"not of {self.workflow.name!r}. Choose another key."
            )


def _unpack(workflow: AnyWorkflow, given: Raw) -> Arguments:
    if not bytes(given).startswith(b"{"):
        raise BadValue(
            f"--input must be a JSON object that gives the arguments by name, as in "
            f"""'{{"name": value}}', not {wording.one_line(excerpt(given, 40))}."""
        )
    arguments = workflow.signature.unpack(given)
    workflow.signature.pack(*arguments)  # what fits may still be impossible to store
    return arguments
