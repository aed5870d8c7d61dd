"""Files as bpmn.io and Camunda Modeler save them, before anyone has made them fit to run."""

import pytest

import perdure
from perdure.processes.reading import main_process, problems_of, read_file
from tests.processes.bpmn.files import chain, definitions, process
from tests.processes.walking import END, START, many, path, route, walk_file

FURNISHED = """
<laneSet id="lanes"><lane id="l1" name="Büro"><flowNodeRef>a</flowNodeRef></lane><lane id="l2"/>
</laneSet>
<task id="a" name="Prüfen"><property id="slot" name="__targetRef_placeholder"/>
<dataInputAssociation id="in"><sourceRef>crm</sourceRef><targetRef>slot</targetRef>
</dataInputAssociation></task>
<dataStoreReference id="crm" name="CRM"/>
<textAnnotation id="note"/><association id="line" sourceRef="start-a" targetRef="note"/>
<group id="group"/>
"""


def drawing(*parts, beside=(), exporter="bpmn-js (https://demo.bpmn.io)"):
    text = definitions(process(*parts, executable="false"), *beside)
    return text.replace("<definitions ", f'<definitions exporter="{exporter}" ')


async def result_of(file):
    workflow = perdure.load(file)
    async with perdure.Runtime(":memory:", [workflow]) as runtime:
        return await (await runtime.start(workflow, {"n": 1})).result()


@pytest.mark.parametrize(
    ("parts", "visited"),
    [
        (START, "start"),
        (many("task", "a b c") + path("a b") + path("a c"), "a b c"),
        (START + END + FURNISHED + path("start a end"), "start a end"),
        (chain('<subProcess id="later"/>') + '<task id="forgotten"/>', "start later end"),
    ],
    ids=["new", "no events", "furnished", "unfinished"],
)
async def test_a_drawing_that_leaves_nothing_open_runs(tmp_path, parts, visited):
    file = tmp_path / "d.bpmn"
    file.write_text(drawing(parts).replace("\n", "\r\n"), encoding="utf-16")
    assert {it.severity for it in problems_of(read_file(file))} == {"warning"}
    assert route(walk_file(file)) == visited
    assert await result_of(file) == {"n": 1}


@pytest.mark.parametrize(("exporter", "main"), [("Camunda Modeler", "p"), ("other", "q")])
def test_the_second_pool_of_a_drawing_is_no_more_executable_than_the_first(
    tmp_path, exporter, main
):
    second = f'<process id="q">{chain(start="s", end="e")}</process>'
    (tmp_path / "d.bpmn").write_text(drawing(chain(), beside=[second], exporter=exporter))
    assert main_process(read_file(tmp_path / "d.bpmn")).id == main
