"""The input and output mappings of Zeebe, Camunda 7 and SpiffWorkflow."""

import json
import re
from collections.abc import Iterator

from msgspec.structs import replace

from perdure.processes import expressions
from perdure.processes.bpmn.document import Element, text
from perdure.processes.bpmn.source import Source, fixed_value, is_template, quoted
from perdure.processes.bpmn.vendors import CAMUNDA, SPIFF, ZEEBE, local_name
from perdure.processes.model import Assignment, Expr, ForEach, Node

_LONE_EXPRESSION = re.compile(r"[$#]\{(?:(?![$#]\{).)*\}", re.DOTALL)


class _Unsupported(Exception):
    pass


def attach(source: Source, element: Element, node: Node) -> Node:
    holders = [element, *source.document.definitions(element)]
    results = _zeebe(source, element, "output")
    inputs = [
        *_zeebe(source, element, "input"),
        *_parameters(source, holders, "inputParameter"),
        *_passed(source, holders, "in"),
        *_spiff_inputs(source, element, holders[1:]),
    ]
    outputs = [
        *results,
        *_passed(source, holders, "out"),
        *_parameters(source, holders, "outputParameter"),
    ]
    node = replace(node, maps_result=node.maps_result or bool(results))
    if node.kind == "call" and (CAMUNDA.all(element, "in") or CAMUNDA.all(element, "out")):
        returns_all = _passes_all(element, "out")
        node = replace(node, passes_all=_passes_all(element, "in"), maps_result=not returns_all)
        node = replace(node, maps_errors=bool(CAMUNDA.all(element, "out")))
        if returns_all:  # the inputs would keep results of the same names to themselves
            returned = (it.target for it in _passed(source, holders, "in"))
            outputs[:0] = [_copy(name, name) for name in returned]
    if isinstance(node.loop, ForEach) and (inputs or node.inputs or node.locals or results):
        # An item's output and `until` are worked out when the activity's own variables have gone.
        own = {it.target for it in (*node.inputs, *inputs)}
        own -= {it.target for it in (*node.outputs, *outputs)}
        read = expressions.names(node.loop.until) if node.loop.until else ()
        tested = [name for name in read if name in own]
        kept = tuple(dict.fromkeys([*node.loop.locals, *tested]))
        node = replace(node, loop=replace(node.loop, locals=kept))
        outputs[:0] = [_copy(name, name) for name in kept]
    return replace(node, inputs=(*node.inputs, *inputs), outputs=(*node.outputs, *outputs))


def _copy(target: str, origin: str) -> Assignment:
    return Assignment(target, expressions.variable(origin), optional=True)


def _zeebe(source: Source, element: Element, direction: str) -> list[Assignment]:
    assignments = []
    for mapping in ZEEBE.all(element, "ioMapping", direction):
        target, *path = mapping.get("target", "").strip().split(".")
        if not target:
            source.refuse(mapping, f"an {direction} mapping sets no variable; give it a `target`")
            continue
        value = expressions.constant(mapping.get("source") or None)
        if (written := mapping.get("source", "")).lstrip().startswith("="):
            value = source.text_or_expression(written, mapping, f"the {direction} {quoted(target)}")
        assignments.append(Assignment(target, value, tuple(path)))
    return assignments


def _passes_all(element: Element, direction: str) -> bool:
    return any(it.get("variables") == "all" for it in CAMUNDA.all(element, direction))


def _passed(source: Source, holders: list[Element], direction: str) -> Iterator[Assignment]:
    for mapping in (it for holder in holders for it in CAMUNDA.all(holder, direction)):
        if key := mapping.get("businessKey", "").strip():
            value = source.text_or_expression(key, mapping, "the business key")
            yield Assignment("businessKey", value, optional=True, together=True)
        if not (target := mapping.get("target", "").strip()):
            continue
        if written := mapping.get("sourceExpression"):
            what = f"the variable {quoted(target)}"
            value = source.text_or_expression(written, mapping, what)
            yield Assignment(target, value, together=True)
        elif origin := mapping.get("source", "").strip():
            yield replace(_copy(target, origin), together=True)


def _parameters(source: Source, holders: list[Element], kind: str) -> Iterator[Assignment]:
    for holder in holders:
        for path in (("inputOutput", kind), ("connector", "inputOutput", kind)):
            for parameter in CAMUNDA.all(holder, *path):
                name = parameter.get("name", "").strip()
                try:
                    yield from list(_parameter(parameter, name, ())) if name else ()
                except _Unsupported as why:
                    source.warn(
                        parameter,
                        f"the parameter {quoted(name)} is not set, so a handler must work it "
                        f"out: {why}",
                    )


def _parameter(element: Element, name: str, path: tuple[str, ...]) -> Iterator[Assignment]:
    """A map is built up key by key."""
    if maps := CAMUNDA.inside(element, "map"):
        yield Assignment(name, expressions.constant({}), path)
        for entry in CAMUNDA.inside(maps[0], "entry"):
            yield from _parameter(entry, name, (*path, entry.get("key", "")))
    else:
        yield Assignment(name, _value(element), path)


def _value(element: Element) -> Expr:
    kind = local_name(element)
    if kind == "script":
        language = element.get("scriptFormat", "")
        if script := expressions.script(text(element), language, "result"):
            return script.code
        raise _Unsupported(f"its {language or 'external'} script is not one that perdure can run")
    if kind in ("list", "map"):
        return _collection(element)
    if inner := CAMUNDA.inside(element, "script", "list", "map"):
        return _value(inner[0])
    if not is_template(written := text(element)):
        return expressions.constant(written or None)
    return _template(written)


def _template(written: str) -> Expr:
    expr = expressions.text_or_expression(written)
    if fault := expressions.fault(expr):
        raise _Unsupported(fault)
    return expr


def _collection(element: Element) -> Expr:
    members = CAMUNDA.inside(element, "value", "entry", "list", "map", "script")
    values = [_value(member) for member in members]
    keys = [member.get("key", "") for member in members]
    is_list = local_name(element) == "list"
    if all(value.dialect == "json" for value in values):
        fixed = [fixed_value(value) for value in values]
        return expressions.constant(fixed if is_list else dict(zip(keys, fixed, strict=True)))
    terms = [_term(value) for value in values]
    pairs = (f"{json.dumps(key)}: {term}" for key, term in zip(keys, terms, strict=True))
    return _template(
        "${[" + ", ".join(terms) + "]}" if is_list else "${{" + ", ".join(pairs) + "}}"
    )


def _term(value: Expr) -> str:
    """As it would be written inside `${...}`."""
    if value.dialect == "json":
        return json.dumps(fixed_value(value), ensure_ascii=False)
    if value.dialect == "juel" and _LONE_EXPRESSION.fullmatch(value.text):
        return f"({value.text[2:-1]})"
    raise _Unsupported(
        "each member of a list must be plain text, or one ${...} with none around it"
    )


def _spiff_inputs(
    source: Source, element: Element, definitions: list[Element]
) -> Iterator[Assignment]:
    for parameter in SPIFF.all(element, "serviceTaskOperator", "parameters", "parameter"):
        name = parameter.get("id", "")
        what = f"the parameter {quoted(name)}"
        if name and (value := source.expression(parameter.get("value", ""), parameter, what)):
            yield Assignment(name, value)
    # SpiffWorkflow reads Camunda's `expression` on a message as its payload.
    for definition in definitions:
        written = CAMUNDA.attribute(definition, "expression")
        name = CAMUNDA.attribute(definition, "resultVariable") or "payload"
        if not is_template(written) and (
            value := source.expression(written, element, "the payload")
        ):
            yield Assignment(name, value)
