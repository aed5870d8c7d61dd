"""Contexts. Each function returns a new one."""

from perdure.feel.builtins.registry import builtin
from perdure.feel.limits import check_nesting
from perdure.feel.values import Run, Value

Context = dict[str, Value]


@builtin(
    "get value(m: context, key: string)",
    "get value(context: context, key: string)",
    flat_rate=True,
)
def get_value(run: Run, context: Context, key: str) -> Value:
    run.charge_for(key)
    return context.get(key)


@builtin("get value(context: context, keys: list<string>)")
def get_nested_value(run: Run, context: Context, keys: list[str]) -> Value:
    run.charge_for_keys(keys)
    value: Value = context if keys else None
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


@builtin("get entries(m: context)", "get entries(context: context)")
def get_entries(run: Run, context: Context) -> list[Context]:
    run.charge(3 * len(context))
    return [{"key": key, "value": value} for key, value in context.items()]


@builtin("context(entries: list<context>)")
def from_entries(run: Run, entries: list[Context]) -> Context | None:
    context: Context = {}
    for entry in entries:
        key = entry.get("key")
        if not isinstance(key, str) or key in context or "value" not in entry:
            return None
        run.charge_for(key)
        context[key] = entry["value"]
    return context


@builtin(
    "context put(context: context, key: string, value: Any)",
    "put(context: context, key: string, value: Any)",
)
def put(context: Context, key: str, value: Value) -> Context:
    return {**context, key: value}


@builtin("context put(context: context, keys: list<string>, value: Any)")
def put_nested(run: Run, context: Context, keys: list[str], value: Value) -> Context | None:
    check_nesting(len(keys))
    if not keys:
        return None
    if len(keys) > 1:
        inner = context.get(keys[0], {})
        value = put_nested(run, inner, keys[1:], value) if isinstance(inner, dict) else None
        if value is None:
            return None
    run.charge(1 + len(context) // 4)
    run.charge_for(keys[0])
    return put(context, keys[0], value)


@builtin("context merge(*contexts: list<context>)", "put all(*contexts: list<context>)")
def merge(run: Run, contexts: list[Context]) -> Context:
    for context in contexts:
        run.charge()
        run.charge_for_keys(context)
    return {key: value for context in contexts for key, value in context.items()}
