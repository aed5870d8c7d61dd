"""The command line. Each command is a module in `commands`; what they share is here."""

from perdure.cli.app import main

__all__ = ["main"]
