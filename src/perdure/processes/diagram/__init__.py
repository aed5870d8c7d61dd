"""Draws a process as SVG, from a description that is stored with its instances."""

from perdure.processes.diagram.bpmn import from_bpmn
from perdure.processes.diagram.marks import Marks
from perdure.processes.diagram.page import svg
from perdure.processes.diagram.playbook import from_playbook

__all__ = ["Marks", "from_bpmn", "from_playbook", "svg"]
