"""The built-in functions. Importing a topic registers its functions."""

from perdure.feel.builtins import (  # noqa: F401
    contexts,
    conversion,
    dates,
    json_text,
    lists,
    logic,
    numeric,
    ranges,
    strings,
)
from perdure.feel.builtins.registry import BUILTINS, Builtin

__all__ = ["BUILTINS", "Builtin"]
