"""Reports what is in the file but is not run, so that nothing is skipped silently."""

from perdure.processes.bpmn.document import FLOW_NODES, Element, tag
from perdure.processes.bpmn.source import Source, quoted
from perdure.processes.bpmn.vendors import CAMUNDA, ZEEBE

_LISTENERS = (
    (CAMUNDA, ("executionListener",), "execution listeners"),
    (CAMUNDA, ("taskListener",), "task listeners"),
    (CAMUNDA, ("eventListener",), "event listeners"),
    (ZEEBE, ("executionListeners", "executionListener"), "execution listeners"),
    (ZEEBE, ("taskListeners", "taskListener"), "task listeners"),
)
_RESULT_HEADERS = ("resultExpression", "errorExpression")


def report(source: Source) -> None:
    for extensions in source.document.all("extensionElements"):
        if (element := extensions.getparent()) is not None:
            _extensions(source, element)
    for call in source.document.all("callActivity"):
        if any(
            CAMUNDA.attribute(call, f"variableMapping{it}")
            for it in ("Class", "DelegateExpression")
        ):
            source.warn(
                call, "its Java variable mapping is not run; list the variables as `in` and `out`"
            )
    for end in source.document.all("terminateEventDefinition"):
        if any(
            CAMUNDA.attribute(end, f"terminate{it}") == "true" for it in ("All", "MultiInstance")
        ):
            source.warn(
                end,
                "it ends only its own process or sub-process, whatever its extensions say; "
                "to end more, throw an error and catch it further out",
            )
    for node in source.document.all(*FLOW_NODES):
        if node not in source.homes and source.document.process_of(node) is not None:
            source.refuse(
                node,
                "it lies inside something that cannot hold steps, so it would never run; "
                "move it directly into a process or a sub-process",
            )
    for choreography in source.document.all("choreography"):
        source.warn(
            choreography,
            "a choreography describes what others send each other, and is not run; "
            "draw each participant's part as a process",
        )


def _extensions(source: Source, element: Element) -> None:
    for vendor, path, what in _LISTENERS:
        if (listener := vendor.one(element, *path)) is not None:
            source.warn(listener, f"its {what} are not run; move what they do into a task")
    for stated in ZEEBE.all(element, "properties", "property"):
        if stated.get("name") == "inbound.type":
            source.warn(
                stated,
                f"the connector {quoted(stated.get('value', ''))} is not run; "
                "publish this event's message from your own code",
            )
    for header in ZEEBE.all(element, "taskHeaders", "header"):
        if header.get("key") in _RESULT_HEADERS and header.get("value"):
            source.warn(
                header,
                f"the connector's `{header.get('key')}` is not evaluated; "
                "the task's handler must do what it says",
            )
    if tag(element) != "error" and CAMUNDA.one(element, "errorEventDefinition") is not None:
        source.warn(
            element, "its error expressions are not evaluated; raise `BpmnError` in its handler"
        )
    if ZEEBE.setting(element, "adHoc", "outputCollection") and not ZEEBE.all(
        element, "taskDefinition"
    ):
        source.warn(
            element, "its output collection is not filled; collect the results by output mappings"
        )
