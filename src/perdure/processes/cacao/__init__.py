"""Reads OASIS CACAO 2.0 playbooks."""

from perdure.processes.cacao.reading import read

__all__ = ["read"]
