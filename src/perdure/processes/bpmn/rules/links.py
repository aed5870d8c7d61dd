"""Link events, which come in pairs."""

from collections import defaultdict

from perdure.processes.bpmn.document import EVENTS, Element, id_of, label, tag
from perdure.processes.bpmn.rules.faults import Faults, breach, error, quoted, the, warning
from perdure.processes.bpmn.rules.view import View


class _Links:
    """A link throw goes to its `target`, to the catch that has it as `source`, or by its name."""

    def __init__(self, view: View) -> None:
        self.view = view
        self.throws = view.events_with("link", "intermediateThrowEvent")
        self.catches = view.events_with("link", "intermediateCatchEvent")
        self.claimed = {
            source: catch for catch in self.catches for source in self.named(catch, "source")
        }
        self.by_name: defaultdict[tuple[Element | None, str], list[Element]] = defaultdict(list)
        self.anywhere: dict[str, Element] = {}
        for catch in self.catches:
            self.by_name[catch.getparent(), self.name(catch)].append(catch)
            self.anywhere.setdefault(self.name(catch), catch)

    def name(self, event: Element) -> str:
        return label(self.view.definitions_of(event, "link")[0]) or label(event)

    def named(self, event: Element, end: str) -> list[Element]:
        """The link events of the other kind that it refers to."""
        wanted = "intermediateCatchEvent" if end == "target" else "intermediateThrowEvent"
        found = self.view.refs(self.view.definitions_of(event, "link")[0], end)
        events = (one if tag(one) in EVENTS else one.getparent() for one in found)
        return [one for one in events if one is not None and tag(one) == wanted]

    def targets(self, throw: Element) -> list[Element]:
        claimant = [self.claimed[throw]] if throw in self.claimed else []
        namesakes = self.by_name[throw.getparent(), self.name(throw)]
        return self.named(throw, "target")[:1] or claimant or namesakes[:2]


def link_target(view: View) -> Faults:
    links = _Links(view)
    for throw in links.throws:
        targets, name = links.targets(throw), quoted(links.name(throw))
        target = targets[0] if targets else links.anywhere.get(links.name(throw))
        if target is None:
            yield error(
                throw,
                f"this link throw event has no target: no link catch event is named {name}; "
                "add one with that name beside it",
            )
        elif len(targets) > 1:
            yield error(
                throw,
                f"this link throw event has several targets: {the(targets[0])} and "
                f"{the(targets[1])} are both named {name}; rename one",
            )
        elif target.getparent() is not throw.getparent():
            yield error(
                throw,
                f"this link crosses the border of a process or a sub-process, to {the(target)} "
                f"in {the(target.getparent())}; keep both of its events at the same level",
            )


def link_source(view: View) -> Faults:
    links = _Links(view)
    reached = set(links.claimed.values())
    for throw in links.throws:
        reached.update(links.targets(throw) or [links.anywhere.get(links.name(throw), throw)])
    for catch in links.catches:
        if catch not in reached:
            yield warning(
                catch,
                "this link catch event has no source, so what follows it never runs; add a link "
                f"throw event named {quoted(links.name(catch))}, or remove it",
            )


def links_disagree(view: View) -> Faults:
    links = _Links(view)
    listing = set(links.claimed.values())
    for throw in links.throws:
        for target in links.named(throw, "target")[:1]:
            claimant = links.claimed.get(throw)
            if claimant is target or (claimant is None and target not in listing):
                continue
            instead = "" if claimant is None else f", while {quoted(id_of(claimant))} does"
            yield breach(
                throw,
                f"the target of this link is {the(target)}, which does not list it as a "
                f"source{instead}; make the source and the target name each other",
            )


RULES = (link_target, link_source, links_disagree)
