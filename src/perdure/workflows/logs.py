"""Logging from workflow code, which runs again on every replay."""

import logging
from collections.abc import MutableMapping
from typing import Any

from perdure.workflows.attempts import current_attempt
from perdure.workflows.loop import running_loop


def is_replaying() -> bool:
    """Whether this is workflow code that has run before. Never let it decide what the code does."""
    loop = running_loop()
    return loop is not None and (loop.halted or loop.instance.replaying)


class _QuietOnReplay(logging.LoggerAdapter[logging.Logger]):
    def isEnabledFor(self, level: int) -> bool:
        return self.logger.isEnabledFor(level) and not is_replaying()

    def process(
        self, msg: Any, kwargs: MutableMapping[str, Any]
    ) -> tuple[Any, MutableMapping[str, Any]]:
        loop, attempt = running_loop(), current_attempt.get(None)
        key = loop.instance.key if loop else attempt.info.execution_key if attempt else None
        return msg, {**kwargs, "extra": {"execution_key": key, **(kwargs.get("extra") or {})}}


logger = _QuietOnReplay(logging.getLogger("perdure.workflow"))
"""Says each thing once. Its records have the attribute `execution_key`."""
