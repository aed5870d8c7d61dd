"""What follows from a process's flows, worked out once for all its instances."""

from collections import defaultdict

from perdure.processes.model import Process
from perdure.processes.references import fixed_value


class Graph:
    def __init__(self, process: Process) -> None:
        self.process = process
        self.incoming: defaultdict[str, dict[str, str]] = defaultdict(dict)
        """For each node, its incoming flows and their sources."""
        self._before: defaultdict[str, list[str]] = defaultdict(list)
        self._reach: dict[str, dict[str, set[str]]] = {}
        self.escalation_codes: set[str] = set()
        """Those that are caught here. "" is for an event that catches any."""
        for node in process.nodes.values():
            for trigger in node.triggers:
                if trigger.kind == "escalation" and node.kind != "throw":
                    self.escalation_codes.add(str(fixed_value(trigger.name) or ""))
            for flow in node.flows:
                self.incoming[flow.target][flow.id] = node.id
                self._before[flow.target].append(node.id)
            for boundary in node.boundaries:
                self._before[boundary].append(node.id)

    def reach(self, gateway: str) -> dict[str, set[str]]:
        """For each node, the gateway's incoming flows that a token there could come by."""
        if gateway not in self._reach:
            reach = self._reach[gateway] = {}
            for flow, source in self.incoming[gateway].items():
                pending = [source]
                for node in pending:
                    if node != gateway and flow not in reach.setdefault(node, set()):
                        reach[node].add(flow)
                        pending += self._before[node]
        return self._reach[gateway]
