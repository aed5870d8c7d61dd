"""XPath's regular expressions. Python's `re` has another syntax, and cannot be stopped."""

from perdure.feel.regex.matcher import Match, Pattern

__all__ = ["Match", "Pattern"]
