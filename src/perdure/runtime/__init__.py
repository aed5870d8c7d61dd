"""The public objects, which put the parts together."""

from perdure.runtime.execution import Execution
from perdure.runtime.inspection import ExecutionInfo
from perdure.runtime.runtime import Runtime

__all__ = ["Execution", "ExecutionInfo", "Runtime"]
