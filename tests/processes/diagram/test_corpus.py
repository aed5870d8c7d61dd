import json

import pytest
from lxml import etree

from perdure.processes.bpmn.document import FLOW_NODES, Document, id_of
from perdure.processes.diagram import from_bpmn, from_playbook
from tests.processes.diagram.pictures import Picture, faults, laid_out
from tests.support import corpus


@pytest.mark.parametrize("layout", ["its own", "none"])
def test_every_node_and_flow_of_every_real_process_is_drawn(layout):
    files = sorted(corpus.require("bpmn").rglob("*.bpmn"))
    assert files
    for file in files:
        document = Document(file.read_bytes())
        if layout == "none":
            etree.strip_elements(document.root, "{*}BPMNDiagram")
        stored = from_bpmn(document)
        for process in document.all("process"):
            nodes = [n for n in document.all(*FLOW_NODES) if document.process_of(n) is process]
            flows = [
                flow
                for node in nodes
                for flow in document.outgoing(node)
                if document.ref(flow, "targetRef") in nodes
            ]
            drawn = Picture(stored, id_of(process)).elements
            assert set(map(id_of, nodes + flows)) - drawn.keys() == set(), file
        if layout == "none":
            assert [fault for sheet in laid_out(stored, "") for fault in faults(sheet)] == [], file


@pytest.mark.parametrize("layout", ["its own", "none"])
def test_every_step_of_every_real_playbook_is_drawn(layout):
    folder = corpus.require("cacao")
    files = [file for file in folder.glob("*/*.json") if file.parent.name != "schemas"]
    assert files
    for file in files:
        playbook = json.loads(file.read_bytes())
        if layout == "none":
            for step in playbook["workflow"].values():
                step.pop("step_extensions", None)
        stored = from_playbook(playbook)
        assert playbook["workflow"].keys() <= Picture(stored, playbook["id"]).elements.keys(), file
        if layout == "none":
            assert list(faults(laid_out(stored, playbook["id"])[0])) == [], file
