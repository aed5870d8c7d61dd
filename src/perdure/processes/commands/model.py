"""A playbook's action, as it is stored."""

from msgspec import Struct


class Action(Struct, frozen=True, omit_defaults=True):
    pass
