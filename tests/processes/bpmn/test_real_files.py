import copy
import random

import msgspec
from lxml import etree

from perdure.processes import bpmn
from perdure.processes.bpmn.document import Document
from perdure.processes.model import Process
from tests.conformance import real_files
from tests.support import corpus


def test_every_real_file_is_counted_rightly_and_none_that_an_engine_runs_is_refused():
    counts, engines, _ = real_files.score(corpus.require(real_files.PART))
    assert counts.meets_bar
    assert counts.failures + engines.failures == []


def assert_is_closed(process):
    """The kernel looks up every id that a node names."""
    for node in (process.root, *process.nodes.values()):
        named = [*node.entries, *node.listeners, *node.boundaries, node.compensation, node.owner]
        named += [flow.target for flow in node.flows]
        assert {*named, *process.starts} - {""} <= process.nodes.keys()
    assert msgspec.json.decode(msgspec.json.encode(process), type=Process) == process


def damaged(data, chance):
    document = Document(data)
    ids = [*document.by_id, "", "nothing"]
    for element in chance.choices(document.elements[1:], k=4):
        other, parent = chance.choice(document.elements), element.getparent()
        match chance.randrange(6):
            case 0 if parent is not None:
                parent.remove(element)
            case 1:
                other.append(copy.deepcopy(element))
            case 2 if element.attrib:
                element.set(chance.choice(element.keys()), chance.choice(ids))
            case 3 if element.attrib:
                del element.attrib[chance.choice(element.keys())]
            case 4:
                element.tag = other.tag
            case _:
                element.text = chance.choice(ids)
    return etree.tostring(document.root)


def test_a_damaged_file_still_gives_a_model_that_names_only_its_own_nodes():
    chance = random.Random(0)
    for path, _ in real_files.entries(corpus.require(real_files.PART)):
        data = path.read_bytes()
        for variant in (data, damaged(data, chance)) if len(data) < 30_000 else (data,):
            for process in bpmn.read(variant, path.name).processes:
                assert_is_closed(process)
