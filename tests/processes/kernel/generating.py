"""Random diagrams: blocks inside blocks, with stray flows that break their structure."""

import itertools

from tests.support import diagrams as d

CONDITIONS = ["x > 0", "y > 0", "x = y", "true", "${z > 0}"]
"""The last one fails until `z` is set."""


class Generator:
    def __init__(self, random):
        self.random = random
        self._numbers = itertools.count()

    def name(self, kind):
        return f"{kind}{next(self._numbers)}"

    def pick(self, *options):
        return self.random.choice(options)

    def chance(self, share):
        return self.random.random() < share

    def condition(self):
        return self.pick(*CONDITIONS)

    def scope(self, depth, first=None, in_transaction=False):
        first = first or d.start(self.name("start"))
        body = Body(self, depth, in_transaction)
        body.end(body.blocks(first.attributes["id"], 3))
        for _ in range(self.pick(0, 0, 1, 2) if depth else 0):
            definition, may_go_on = self.caught()
            interrupting = not may_go_on or self.chance(0.4)
            listener = d.start(self.name("start"), definition, interrupting=interrupting)
            body.parts.append(d.event_sub(self.name("on"), self.scope(depth - 1, listener)))
        return [first, *body.parts]

    def awaited(self):
        return self.pick(
            lambda: d.message(self.pick("m1", "m2"), self.pick(None, "x", "z")),
            lambda: d.signal(self.pick("s1", "s2")),
            lambda: d.timer(self.pick("PT1S", "R2/PT1S", "= z")),
            lambda: d.conditional(self.condition()),
        )()

    def caught(self):
        """A definition, and whether it may leave its activity running."""
        if self.chance(0.6):
            return self.awaited(), True
        code = self.pick(None, "A", "B")
        return (d.error(code), False) if self.chance(0.6) else (d.escalation(code), True)

    def thrown(self):
        return self.pick(
            lambda: d.signal(self.pick("s1", "s2")),
            lambda: d.message("m1"),
            lambda: d.escalation(self.pick("A", "B")),
            lambda: d.compensate(wait=self.chance(0.7)),
        )()


class Body:
    """Each block takes the id that it follows, and gives the id that it ends with."""

    def __init__(self, generator, depth, in_transaction):
        self.g, self.depth, self.in_transaction = generator, depth, in_transaction
        self.parts, self.targets = [], []

    def add(self, after, made):
        name = made.attributes["id"]
        self.parts += [made, f"{after}-> {name}" if after.endswith("]") else f"{after} -> {name}"]
        return name

    def blocks(self, after, most):
        for _ in range(self.g.random.randint(1, most)):
            kinds = [self.activity] * 4 + [self.event] + [self.split, self.race] * (most > 1)
            after = self.g.pick(*kinds)(after, most - 1)
        return after

    def end(self, after):
        g = self.g
        if self.targets and g.chance(0.3):
            after = self.add(after, d.task(g.name("t")))
            self.parts.append(f"{after} -> {g.pick(*self.targets)}")
        endings = [None, None, None, d.terminate(), d.error("A"), g.thrown()]
        endings += [d.cancel()] * 3 * self.in_transaction
        self.add(after, d.end(g.name("end"), g.pick(*endings)))

    def event(self, after, _):
        g = self.g
        if g.chance(0.6):
            return self.add(after, d.throw(g.name("throw"), g.thrown()))
        definitions = [g.awaited() for _ in range(g.pick(1, 1, 2))]
        return self.add(after, d.catch(g.name("catch"), *definitions, parallelMultiple=True))

    def activity(self, after, _):
        g, name = self.g, self.g.name("t")
        loop = g.pick(*[None] * 5, d.repeat(g.condition(), 2), self.each())
        data = g.pick(None, None, d.mapping({"y": "x"}), d.mapping({"x": "1"}, {"y": "x"}))
        kind = g.pick("task", "user", "call", *["sub", "transaction", "ad hoc"] * bool(self.depth))
        if kind in ("sub", "transaction"):
            inside = g.scope(self.depth - 1, in_transaction=kind == "transaction")
            made = getattr(d, kind)(name, inside, loop, data)
        elif kind == "ad hoc":
            tasks, order = [g.name("t"), g.name("t")], g.pick("Sequential", "Parallel")
            made = d.ad_hoc(name, tasks, loop, until=g.condition(), ordering=order)
        else:
            made = getattr(d, kind)(name, *["other"] * (kind == "call"), loop, data)
        self.targets.append(self.add(after, made))
        self.parts += d.undo(name) if g.chance(0.4) else []
        guards = [g.caught() for _ in range(g.pick(0, 0, 1, 2))]
        for definition, may_go_on in guards + [(d.cancel(), False)] * (kind == "transaction"):
            guard, interrupting = g.name("b"), not may_go_on or g.chance(0.5)
            self.parts.append(d.boundary(guard, name, definition, interrupting=interrupting))
            self.end(guard)
        return name

    def each(self):
        g = self.g
        until = g.pick(None, g.condition())
        return d.each(g.pick("[1, 2]", "[]"), output="y", until=until, sequential=g.chance(0.5))

    def split(self, after, most):
        g = self.g
        kind = g.pick("exclusive", "inclusive", "parallel")
        split = self.add(after, d.element(f"{kind}Gateway", g.name("g")))
        ways = ["", ""] if kind == "parallel" else [f" -[{g.condition()}]", " -[default]"]
        ends = [self.blocks(split + way, most) for way in ways]
        return self.join(ends, g.pick(kind, kind, "inclusive", "complex"))

    def race(self, after, _):
        g = self.g
        race = self.add(after, d.element("eventBasedGateway", g.name("g")))
        events = [d.catch(g.name("catch"), it) for it in (g.awaited(), d.signal("s3"))]
        return self.join([self.add(race, it) for it in events], "exclusive")

    def join(self, ends, kind):
        name = self.g.name("g")
        condition = "activationCount >= 1" if kind == "complex" else None
        self.parts.append(
            d.element(f"{kind}Gateway", name, d.formal("activationCondition", condition))
        )
        self.parts += [f"{it} -> {name}" for it in ends]
        self.targets.append(name)
        return name
