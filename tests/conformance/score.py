"""What a suite reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Score:
    label: str
    total: int
    failures: list[str]
    bar_percent: int = 0

    @property
    def passed(self) -> int:
        return self.total - len(self.failures)

    @property
    def meets_bar(self) -> bool:
        return self.total > 0 and self.passed * 100 >= self.total * self.bar_percent

    def __str__(self) -> str:
        share = self.passed / max(self.total, 1)
        line = f"{self.label:<10} {self.passed:>6,} of {self.total:>6,}  {share:>6.1%}"
        if self.bar_percent:
            line += f"  ({'meets' if self.meets_bar else 'MISSES'} the bar of {self.bar_percent}%)"
        return line
