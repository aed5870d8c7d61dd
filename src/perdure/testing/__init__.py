"""For the tests of your workflows. It needs no test framework."""

from perdure.engine.skipping import SkippingClock
from perdure.testing.crashes import check_crashes
from perdure.testing.journals import assert_replays
from perdure.testing.mocks import StepCall, StepMock, mock_step
from perdure.testing.reports import Crash, CrashReport, Outcome

__all__ = [
    "Crash",
    "CrashReport",
    "Outcome",
    "SkippingClock",
    "StepCall",
    "StepMock",
    "assert_replays",
    "check_crashes",
    "mock_step",
]
