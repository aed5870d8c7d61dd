"""A host in memory, on which a test does by hand all that an instance waits for."""

import msgspec

from perdure.processes import bpmn
from perdure.processes.jobs import Reply
from perdure.processes.kernel import Kernel, State
from perdure.processes.kernel.graph import Graph
from perdure.processes.kernel.state import Ask, Child, Invoke, Receive, Timer
from tests.support import diagrams

EPOCH_MS = 1_900_000_000_000  # 2030-03-17T17:46:40Z


def model(*parts):
    reading = bpmn.read(diagrams.diagram(diagrams.process(*parts)).encode(), "test.bpmn")
    assert [str(it) for it in reading.problems if it.severity == "error"] == []
    return reading.processes[0]


class Instance:
    """With `resuming`, a new kernel takes over from the state's JSON whenever all tokens wait."""

    def __init__(self, process, variables=None, resuming=False, at="", payload=None, **state):
        self.open_waits = {}
        self.log = []
        """The node of each job, task and call, in the order in which they began."""
        self.published = []
        self.escalations = []
        self.resuming = resuming
        self._now = EPOCH_MS
        self._seen = set()
        self._graph = Graph(process)
        self.kernel = Kernel(self._graph, State(**state), self)
        self.kernel.begin(variables or {}, at, 0, payload)
        self.settle()

    # For the kernel

    def now(self):
        return self._now

    def replaces(self, node):
        return False

    def open(self, wait):
        assert (wait.id in self._seen) == (wait.id in self.open_waits), "it was closed before"
        if wait.id not in self._seen and isinstance(wait, Invoke | Ask | Child):
            self.log.append(wait.node)
        self._seen.add(wait.id)
        self.open_waits[wait.id] = wait

    def close(self, wait):
        del self.open_waits[wait.id]

    def publish(self, publication):
        self.published.append(publication)

    def escalate(self, code, variables):
        self.escalations.append(code)

    # Acting

    def settle(self):
        while not self.kernel.advance():
            pass
        if self.resuming and not self.kernel.ended:
            saved = msgspec.json.encode(self.kernel.state)
            self.kernel = Kernel(self._graph, msgspec.json.decode(saved, type=State), self)
            self.kernel.resume()
            self.kernel.advance()
        if self.kernel.run.result is not None:
            assert self.open_waits == {}
        return self

    def complete(self, wait, value=None):
        plain = isinstance(wait, Invoke) and not isinstance(value, Reply)
        self.kernel.complete(wait.id, Reply(value or {}) if plain else value)
        return self.settle()

    def do(self, *nodes, nth=0, **variables):
        for node in nodes:
            self.complete(self.work(node)[nth], variables)
        return self

    def do_all(self):
        while not self.kernel.ended and (work := self.work()):
            self.complete(work[0], {})
        return self

    def fail(self, node, error, nth=0):
        self.kernel.fail(self.work(node)[nth].id, error)
        return self.settle()

    def send(self, name, payload=None, key=""):
        wanted = (name, key, False)
        waits = self.waits(Receive)
        wait = next(it for it in waits if (it.name, it.correlation, it.broadcast) == wanted)
        return self.complete(wait, payload)

    def signal(self, name, payload=None):
        self.kernel.signal(name, payload)
        return self.settle()

    def skip(self, seconds, downtime=False):
        end = self._now + seconds * 1000
        while due := [it for it in self.waits(Timer) if it.due <= end]:
            timer = min(due, key=lambda it: it.due)
            self._now = end if downtime else timer.due
            self.complete(timer)
        self._now = end
        return self

    def retry(self, **variables):
        self.kernel.retry(variables)
        return self.settle()

    # Looking

    def waits(self, kind):
        return [it for it in self.open_waits.values() if isinstance(it, kind)]

    def work(self, node=None):
        return [it for it in self.waits(Invoke | Ask | Child) if node in (None, it.node)]

    def sees(self, node, nth=0):
        return self.kernel.variables(self.work(node)[nth])[0]

    @property
    def active(self):
        """Where work waits to be done, sorted, as one text."""
        return " ".join(sorted(it.node for it in self.work()))

    @property
    def trace(self):
        return " ".join(self.log)

    @property
    def incidents(self):
        return [it.reason for it in self.kernel.incidents.values()]

    @property
    def variables(self):
        return next(iter(self.kernel.state.tokens.values())).variables

    @property
    def completed(self):
        return self.kernel.run.result is not None
