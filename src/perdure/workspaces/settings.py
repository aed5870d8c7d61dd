"""What users say about a new workspace, checked and turned into its `Spec`."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal, TypedDict, TypeVar, get_args

from perdure.clock import Duration, to_ms
from perdure.errors import BadValue, Refused
from perdure.journal import ids
from perdure.workflows.catalogue import checked
from perdure.workspaces import rules
from perdure.workspaces.rules import BaseRole, GateType, Priority
from perdure.workspaces.spec import Amounts, Binding, OutageRules, Patience, Spec

T = TypeVar("T")

REDELIVERY_MS = 5000
LONGEST_REASON = 2000
MOST_NAMES = 1000
_LARGEST_AMOUNT = 10**15
_STAMPS = {"timestamp", "time", "at", "hlc", "recorded_at", "sent_at", "created_at"}


@dataclass(frozen=True, kw_only=True)
class Budget:
    """A workspace is warned at the share `warn_at` of a limit, and fails when it reaches it."""

    tokens: int | None = None
    cost: Decimal | float | None = None
    compute: Duration | None = None
    """Time in the state `active`, while a worker is up."""
    warn_at: float = 0.8

    def __post_init__(self) -> None:
        if isinstance(self.warn_at, bool) or not isinstance(self.warn_at, int | float):
            raise BadValue(f"warn_at must be a number, not {self.warn_at!r}.")
        if not 0 < self.warn_at <= 1:
            raise BadValue(f"warn_at must be above 0 and at most 1, not {self.warn_at!r}.")
        if not all(self.limits().values()):
            raise BadValue("A budget's limits must be above 0. Leave out those that do not apply.")

    def limits(self) -> Amounts:
        limits = amounts(self.tokens, self.cost)
        if self.compute is not None:
            limits["compute"] = to_ms(self.compute, "compute")
        return limits


@dataclass(frozen=True)
class Gate:
    """A person has `timeout` to answer, or with None for ever. Then `fallback` applies."""

    timeout: Duration | None
    fallback: Literal["approve", "reject", "coordinator"] = "reject"

    def __post_init__(self) -> None:
        one_of(self.fallback, ("approve", "reject", "coordinator"), "fallback")
        _optional_ms(self.timeout, "timeout")

    def patience(self, coordinator: str = "escalate_to_coordinator") -> Patience:
        fallback = coordinator if self.fallback == "coordinator" else self.fallback
        return Patience(_optional_ms(self.timeout, "timeout"), fallback)


@dataclass(frozen=True, kw_only=True)
class OutagePolicy:
    """What a coordinator does when so many `failures` within `window` share what `by` names.

    It pauses dispatch, with `abort` aborts their groups, and asks a person at `gate`. It resumes
    when that approves, or when one of them is at work again.
    """

    failures: int = 3
    window: Duration = 60
    by: Collection[str] = ("reason",)
    abort: bool = False
    gate: Gate = field(default_factory=lambda: Gate(300, "approve"))

    def __post_init__(self) -> None:
        self.rules()

    def rules(self) -> OutageRules:
        if type(self.failures) is not int or self.failures < 2:
            raise BadValue(f"failures must be a whole number from 2 up, not {self.failures!r}.")
        by = tuple(one_of(it, ("reason", "group", "time"), "by") for it in names(self.by, "by"))
        one_of(_of_class(self.gate, Gate, "gate").fallback, ("approve", "reject"), "fallback")
        window = to_ms(self.window, "window")
        return OutageRules(self.failures, window, by, bool(self.abort), self.gate.patience())


@dataclass(frozen=True)
class Role:
    """The permissions of `base`, less those in `remove`, and then with those in `add`."""

    name: str
    base: Literal["worker", "observer"] = "worker"
    remove: Collection[str] = ()
    add: Collection[str] = ()

    def __post_init__(self) -> None:
        if ids.check_name(self.name, "A role's name") in _TAKEN or ":" in self.name:
            raise BadValue(f"A role of your own needs another name than {self.name!r}.")
        self.permissions()

    def permissions(self) -> set[str]:
        base = rules.PERMISSIONS[one_of(self.base, ("worker", "observer"), "base")]
        known = sorted(
            {it for given in rules.PERMISSIONS.values() for it in given} - {"coordinate"}
        )
        remove, add = (
            {one_of(it, known, "A permission") for it in names(given, "A role's permissions")}
            for given in (self.remove, self.add)
        )
        return {*base} - remove | add


_TAKEN = (*get_args(BaseRole), "protocol", "fallback", "parent")


class RootOptions(TypedDict, total=False):
    name: str
    owner: str
    priority: Priority
    budget: Budget
    liveness: Duration
    authority: Collection[str]
    redelivery: Duration
    gates: Mapping[GateType, Gate]
    escalation: Gate
    on_outage: OutagePolicy


class Options(RootOptions, total=False):
    role: Literal["worker", "observer"] | Role
    delegate: bool
    group: str
    timeout: Duration
    visible: Collection[str]


def spec_of(options: Mapping[str, Any], agent: Binding | None, is_root: bool) -> Spec:
    only(options, (RootOptions if is_root else Options).__annotations__)
    given = {name: value for name, value in options.items() if value is not None}
    role = given.get("role", "coordinator" if is_root else "worker")
    if isinstance(role, Role):
        permissions, role = role.permissions(), role.name
    else:
        base = role if is_root else one_of(role, ("worker", "observer"), "role")
        permissions = {*rules.PERMISSIONS[base]}
    if given.get("delegate"):
        permissions |= rules.COORDINATING
    spec = Spec(role=role, permissions=sorted(permissions), agent=agent)
    spec.name = ids.name_in(agent.route) if agent else ""
    for name in given.keys() & {"name", "owner", "group"}:
        setattr(spec, name, ids.check_name(given[name], name))
    if "priority" in given:
        spec.priority = one_of(given["priority"], get_args(Priority), "priority")
    spec.visibility_set = names(given.get("visible", ()), "visible")
    spec.authority_set = names(given["authority"], "authority") if "authority" in given else None
    spec.timeout = _optional_ms(given.get("timeout"), "timeout")
    spec.liveness_interval = _optional_ms(given.get("liveness"), "liveness")
    spec.redelivery = _optional_ms(given.get("redelivery"), "redelivery")
    if "budget" in given:
        budget = _of_class(given["budget"], Budget, "budget")
        spec.budget, spec.warn_at = budget.limits(), float(budget.warn_at)
    if "gates" in given:
        spec.gates = {
            one_of(kind, get_args(GateType), "A gate"): _of_class(gate, Gate, kind).patience()
            for kind, gate in _of_class(given["gates"], dict, "gates").items()
        }
    if "escalation" in given:
        gate = _of_class(given["escalation"], Gate, "escalation")
        spec.escalation = gate.patience("delegate_to_coordinator")
    if "on_outage" in given:
        spec.outage = _of_class(given["on_outage"], OutagePolicy, "on_outage").rules()
    if is_root:
        spec.originator, spec.redelivery = spec.owner or "system", spec.redelivery or REDELIVERY_MS
    return spec


def binding_of(agent: object, now: int) -> Binding:
    workflow = checked(agent)
    source = workflow.source.digest if workflow.source else None
    return Binding(workflow.route, workflow.placing.placement(now), workflow.timeout_ms, source)


def only(given: Iterable[str], known: Collection[str] = ()) -> None:
    for name in given:
        if name in _STAMPS:
            raise Refused("runtime_stamps", f"Only the runtime stamps things. Leave out {name}=.")
        if name not in known:
            options = f" The options are {', '.join(known)}." if known else ""
            raise BadValue(f"There is no option {name!r} here.{options}")


def amounts(tokens: int | None, cost: Decimal | float | None) -> Amounts:
    found: Amounts = {}
    if tokens is not None:
        if type(tokens) is not int or not 0 <= tokens < _LARGEST_AMOUNT:
            raise BadValue(f"tokens must be a whole number from 0 to below 10**15, not {tokens!r}.")
        found["tokens"] = tokens
    if cost is not None:
        exact = Decimal(str(cost)) if type(cost) in (int, float, Decimal) else Decimal("NaN")
        if not exact.is_finite() or not 0 <= exact < _LARGEST_AMOUNT:
            raise BadValue(f"cost must be a number from 0 to below 10**15, not {cost!r}.")
        found["cost"] = exact
    return found


def one_of(value: T, choices: Collection[Any], what: str) -> T:
    if not isinstance(value, str) or value not in choices:
        raise BadValue(f"{what} must be one of {', '.join(choices)}, not {value!r:.80}.")
    return value


def names(given: object, what: str) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Collection) or len(given) > MOST_NAMES:
        raise BadValue(f"{what} must be a list of up to {MOST_NAMES} names, not {given!r:.80}.")
    return sorted({ids.check_name(it, f"Each of {what}") for it in given})


def _optional_ms(duration: Duration | None, what: str) -> int | None:
    if duration is not None and not to_ms(duration, what):
        raise BadValue(f"{what} must be above 0.")
    return None if duration is None else to_ms(duration, what)


def _of_class(value: object, cls: type[T], what: str) -> T:
    if not isinstance(value, cls):
        raise BadValue(f"{what} must be a {cls.__name__}, not {value!r:.80}.")
    return value
