"""A stored drawing, made ready for look-ups."""

from collections import defaultdict

from perdure.processes.diagram.drawing import FLOW_NODES, Drawing, Link, Shape


class Index:
    def __init__(self, drawing: Drawing) -> None:
        self.drawing = drawing
        self.shapes = {shape.id: shape for shape in drawing.shapes}
        self.links = {link.id: link for link in drawing.links}
        self.inside: dict[str, list[Shape]] = defaultdict(list)
        self.leaving: dict[str, list[Link]] = defaultdict(list)
        self.entering: dict[str, list[Link]] = defaultdict(list)
        for shape in drawing.shapes:
            self.inside[shape.parent].append(shape)
        self.pools = {shape.of: shape for shape in drawing.shapes if shape.kind == "participant"}
        for link in drawing.links:
            self.leaving[link.source].append(link)
            self.entering[link.target].append(link)

    def nodes(self, scope: str) -> list[Shape]:
        """The flow nodes directly in a process or a sub-process."""
        return [shape for shape in self.inside[scope] if shape.kind in FLOW_NODES]

    def name(self, id: str) -> str:
        """On one line. A process that has none goes by its pool's, and anything else by its id."""
        shape = self.shapes.get(id) or self.pools.get(id)
        name = self.drawing.processes.get(id) or (shape.name if shape else "")
        return " ".join(name.split()) or id
