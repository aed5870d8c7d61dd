"""Lists. Positions count from 1, or from -1 at the end."""

from collections import Counter
from collections.abc import Hashable
from decimal import Decimal
from functools import cmp_to_key

from perdure.feel.builtins.registry import builtin
from perdure.feel.comparison import equal, fingerprint, positions
from perdure.feel.limits import check_nesting
from perdure.feel.numbers import truncate
from perdure.feel.values import Function, Run, Value

Items = list[Value]


def _index(items: Items, position: Decimal) -> int:
    place = truncate(position)
    if not 1 <= abs(place) <= len(items):
        raise ValueError("no such position")
    return place - 1 if place > 0 else len(items) + place


def _ask(run: Run, function: Function, *arguments: Value) -> bool:
    answer = run.call(function, arguments)
    if not isinstance(answer, bool):
        raise ValueError("the function gave no boolean")
    return answer


@builtin("count(list: list)", flat_rate=True)
def count(items: Items) -> Decimal:
    return Decimal(len(items))


@builtin("is empty(list: list)", flat_rate=True)
def is_empty(items: Items) -> bool:
    return not items


@builtin("list contains(list: list, element: Any)", flat_rate=True)
def list_contains(run: Run, items: Items, element: Value) -> bool:
    return any(equal(run, item, element) for item in items)


@builtin("index of(list: list, match: Any)")
def index_of(run: Run, items: Items, match: Value) -> Items:
    return [Decimal(place) for place, item in enumerate(items, 1) if equal(run, item, match)]


@builtin("min(*list: list)")
def minimum(run: Run, items: Items) -> Value:
    keys = positions(run, items)
    return items[keys.index(min(keys))]


@builtin("max(*list: list)")
def maximum(run: Run, items: Items) -> Value:
    keys = positions(run, items)
    return items[keys.index(max(keys))]


@builtin("sublist(list: list, start position: number, length?: number|Null)")
def sublist(items: Items, start: Decimal, length: Decimal | None = None) -> Items | None:
    first = _index(items, start)
    if length is None:
        return items[first:]
    return items[first : first + truncate(length)] if length >= 0 else None


@builtin("append(list: list, ...item: Any)", "append(list: list, items: Any)")
def append(items: Items, *more: Value) -> Items:
    return [*items, *more]


@builtin("concatenate(...list: list)", "concatenate(lists: list)")
def concatenate(run: Run, *lists: Items) -> Items:
    run.check_size(sum(map(len, lists)))
    return [item for items in lists for item in items]


@builtin("insert before(list: list, position: number, newItem: Any)")
def insert_before(items: Items, position: Decimal, new: Value) -> Items:
    index = _index(items, position)
    return [*items[:index], new, *items[index:]]


@builtin("remove(list: list, position: number)")
def remove(items: Items, position: Decimal) -> Items:
    index = _index(items, position)
    return items[:index] + items[index + 1 :]


@builtin("list replace(list: list, position: number, newItem: Any)")
def replace_at(items: Items, position: Decimal, new: Value) -> Items:
    index = _index(items, position)
    return [*items[:index], new, *items[index + 1 :]]


@builtin("list replace(list: list, match: function, newItem: Any)")
def replace_matching(run: Run, items: Items, match: Function, new: Value) -> Items | None:
    if not match.takes(2):
        return None
    return [new if _ask(run, match, item, new) else item for item in items]


@builtin("reverse(list: list)")
def reverse(items: Items) -> Items:
    return items[::-1]


@builtin("distinct values(list: list)", "union(...list: list)")
def distinct_values(run: Run, *lists: Items) -> Items:
    firsts: dict[Hashable, Value] = {}
    for item in concatenate(run, *lists):
        firsts.setdefault(fingerprint(run, item), item)
    return list(firsts.values())


@builtin("duplicate values(list: list)")
def duplicate_values(run: Run, items: Items) -> Items:
    prints = [fingerprint(run, item) for item in items]
    counts = Counter(prints)
    return [item for item, key in zip(items, prints, strict=True) if counts.pop(key, 0) > 1]


@builtin("flatten(list: list)")
def flatten(run: Run, items: Items) -> Items:
    flat: Items = []

    def add(nested: Items, depth: int) -> None:
        check_nesting(depth)
        run.charge(1 + len(nested) // 2)
        for item in nested:
            if isinstance(item, list):
                add(item, depth + 1)
            else:
                flat.append(item)

    add(items, 0)
    return flat


@builtin("partition(list: list, size: number)")
def partition(run: Run, items: Items, size: Decimal) -> Items | None:
    width = truncate(size)
    if width < 1:
        return None
    run.charge(len(items) // width)
    return [items[start : start + width] for start in range(0, len(items), width)]


@builtin("sort(list: list, precedes?: function)")
def sort(run: Run, items: Items, precedes: Function | None = None) -> Items | None:
    if precedes is None:
        keys = positions(run, items)
        run.charge(len(items))
        return [items[index] for index in sorted(range(len(items)), key=keys.__getitem__)]
    if not precedes.takes(2):
        return None

    def order(first: Value, second: Value) -> int:
        return -1 if _ask(run, precedes, first, second) else 0  # sorting only asks "less?"

    return sorted(items, key=cmp_to_key(order))
