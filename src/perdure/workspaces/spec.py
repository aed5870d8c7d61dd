"""What is fixed about a workspace when it is created, as its trail has it. Times are in ms."""

from decimal import Decimal

from msgspec import Struct

from perdure.journal.events import Placement
from perdure.workspaces.rules import Dimension, Priority

Amount = int | Decimal
Amounts = dict[Dimension, Amount]


class Patience(Struct, frozen=True):
    """How long a person has to answer, and what happens then."""

    timeout: int | None
    fallback: str


class OutageRules(Struct, frozen=True, omit_defaults=True):
    failures: int = 3
    window: int = 60_000
    acts_on: tuple[str, ...] = ()
    abort: bool = False
    patience: Patience = Patience(None, "approve")


class Binding(Struct, frozen=True, omit_defaults=True):
    """A workflow as a workspace's agent."""

    route: str
    placement: Placement | None = None
    timeout: int | None = None
    source: str | None = None


class Spec(Struct, omit_defaults=True, kw_only=True):
    """A field that is None takes its parent's value, or at the root its default."""

    name: str = ""
    role: str
    permissions: list[str]
    agent: Binding | None = None
    owner: str | None = None
    originator: str | None = None
    group: str | None = None
    priority: Priority | None = None
    visibility_set: list[str] = []
    authority_set: list[str] | None = None
    timeout: int | None = None
    liveness_interval: int | None = None
    budget: Amounts = {}
    warn_at: float = 0.8
    redelivery: int | None = None
    gates: dict[str, Patience] | None = None
    escalation: Patience | None = None
    outage: OutageRules = OutageRules()
