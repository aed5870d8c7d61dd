"""BPMN processes and CACAO playbooks: two readers, one model, and one kernel."""
