"""The BPMN files that the process workloads run."""

import itertools
from pathlib import Path

TASKS = 10
IN_FLIGHT = 100
BATCHES = 5

_FILE = """<definitions xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL"
  xmlns:zeebe="http://camunda.org/schema/zeebe/1.0" targetNamespace="urn:bench">
  <process id="{name}" isExecutable="true">{body}</process>
</definitions>"""
_DOUBLE_EACH = """<multiInstanceLoopCharacteristics><extensionElements>
  <zeebe:loopCharacteristics inputCollection="=items" inputElement="item"
    outputCollection="doubles" outputElement="=double"/>
</extensionElements></multiInstanceLoopCharacteristics>"""


def chain(directory: str) -> str:
    """Ten script tasks, each of which adds one to `count`."""
    script = "<script>count = count + 1</script>"
    return _line(directory, "chain", [("scriptTask", script)] * TASKS)


def for_each(directory: str) -> str:
    return _line(directory, "for_each", [("serviceTask", _DOUBLE_EACH)])


def _line(directory: str, name: str, tasks: list[tuple[str, str]]) -> str:
    nodes = [("startEvent", ""), *tasks, ("endEvent", "")]
    body = [f'<{tag} id="n{at}">{inside}</{tag}>' for at, (tag, inside) in enumerate(nodes)]
    body += [
        f'<sequenceFlow id="f{source}" sourceRef="n{source}" targetRef="n{target}"/>'
        for source, target in itertools.pairwise(range(len(nodes)))
    ]
    path = Path(directory, f"{name}.bpmn")
    path.write_text(_FILE.format(name=name, body="".join(body)))
    return str(path)
