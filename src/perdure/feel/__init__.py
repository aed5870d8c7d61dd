"""FEEL, the expression language of DMN and BPMN, for expressions that are not trusted."""

from perdure.feel.api import evaluate
from perdure.feel.errors import FeelLimitError, FeelSyntaxError

__all__ = ["FeelLimitError", "FeelSyntaxError", "evaluate"]
