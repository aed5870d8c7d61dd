"""The safe executor: what a playbook's commands may do, and how."""
