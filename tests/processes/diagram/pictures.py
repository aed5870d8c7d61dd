"""Small files to draw, and ways of looking at what was drawn."""

from itertools import combinations, pairwise

import msgspec
from lxml import etree

from perdure.processes.bpmn.document import Document
from perdure.processes.diagram import Marks, from_bpmn, svg
from perdure.processes.diagram.drawing import FLOW_NODES, Drawing
from perdure.processes.diagram.geometry import grown, holds, overlap, span
from perdure.processes.diagram.index import Index
from perdure.processes.diagram.sheets import sheets

NAMESPACES = (
    'xmlns="http://www.omg.org/spec/BPMN/20100524/MODEL" '
    'xmlns:b="http://www.omg.org/spec/BPMN/20100524/DI" '
    'xmlns:dc="http://www.omg.org/spec/DD/20100524/DC" '
    'xmlns:di="http://www.omg.org/spec/DD/20100524/DI"'
)


def drawing(body, *after):
    xml = (
        f'<definitions {NAMESPACES}><process id="p">{body}</process>{"".join(after)}</definitions>'
    )
    return from_bpmn(Document(xml.encode()))


def flows(*chains):
    """`flows("a b c")` has the ids `a-b` and `b-c`."""
    return "".join(
        f'<sequenceFlow id="{a}-{b}" sourceRef="{a}" targetRef="{b}"/>'
        for chain in chains
        for a, b in pairwise(chain.split())
    )


def plane(of, *parts):
    return (
        f'<b:BPMNDiagram><b:BPMNPlane bpmnElement="{of}">{"".join(parts)}</b:BPMNPlane>'
        "</b:BPMNDiagram>"
    )


def at(id, x, y, width=100, height=80, more=""):
    bounds = f'<dc:Bounds x="{x}" y="{y}" width="{width}" height="{height}"/>'
    return f'<b:BPMNShape bpmnElement="{id}" {more}>{bounds}</b:BPMNShape>'


def edge(id, *points):
    waypoints = "".join(f'<di:waypoint x="{x}" y="{y}"/>' for x, y in points)
    return f'<b:BPMNEdge bpmnElement="{id}">{waypoints}</b:BPMNEdge>'


class Picture:
    def __init__(self, stored, process="p", **marks):
        self.source = svg(stored, process, Marks(**marks))
        self.root = etree.fromstring(self.source.encode())
        self.elements = {
            g.get("data-element-id"): g for g in self.root.iterfind(".//*[@data-element-id]")
        }

    def classes(self):
        return {id: g.get("class") for id, g in self.elements.items() if g.get("class")}

    def words(self, id):
        return [each.text for each in self.elements[id].iter("{*}text")]

    def form(self, id):
        """What is drawn for it, apart from where and in which colours."""
        kept = ("d", "stroke-dasharray", "stroke-width")
        return tuple(
            (each.tag, each.get("fill") == "#ffffff", *map(each.get, kept))
            for each in self.elements[id].iterdescendants("{*}path", "{*}circle", "{*}rect")
        )


def laid_out(stored, process="p"):
    return list(sheets(Index(msgspec.json.decode(stored, type=Drawing)), process))


def boxes(sheet):
    return {shape.id: place.box for shape, place in sheet.figures}


def faults(sheet):
    """Nodes that overlap or stick out of their container, and flows that cross or miss a node."""
    where = boxes(sheet)
    nodes = [shape for shape, _ in sheet.figures if shape.kind in FLOW_NODES]
    solid = [s for s, place in sheet.figures if s.kind in FLOW_NODES and not place.expanded]
    for a, b in combinations(nodes, 2):
        apart = a.parent == b.parent and a.of != b.id and b.of != a.id
        if apart and overlap(where[a.id], where[b.id]):
            yield "overlap", a.id, b.id
    for node in nodes:
        for outer in (node.parent, node.lane) if node.kind != "boundaryEvent" else ():
            if outer in where and not holds(where[outer], where[node.id].centre):
                yield "outside", node.id, outer
    for link, route in sheet.lines:
        if link.kind != "sequenceFlow":
            continue
        for id, end in ((link.source, route.points[0]), (link.target, route.points[-1])):
            if not holds(grown(where[id], 1), end):
                yield "misses", link.id, id
        for ends in pairwise(route.points):
            for node in solid:
                if overlap(span(*ends), grown(where[node.id], -2)):
                    yield "crosses", link.id, node.id
