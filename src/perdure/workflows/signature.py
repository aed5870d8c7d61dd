"""A function's arguments and result as JSON. Its input is an object, by parameter name."""

import inspect
import typing
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import cached_property
from inspect import Parameter
from typing import Any

import msgspec
from msgspec import UNSET, Raw

from perdure.errors import BadValue, UsageError
from perdure.journal import values
from perdure.journal.values import Codec

Arguments = tuple[Sequence[Any], Mapping[str, Any]]

_LOOSE = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


class Signature:
    def __init__(self, fn: Callable[..., Any], label: str, scope: Mapping[str, Any]) -> None:
        """`scope` has the local names that annotations written as strings may use."""
        self._fn = fn
        self._label = label
        self._input_label = f"The input of {label}"
        self._result_label = f"The result of {label}"
        self._scope = scope
        self._assumed: dict[str, Any] = {}
        self._signature = inspect.signature(fn)
        self._parameters = self._signature.parameters
        self._names = tuple(self._parameters)
        self._required = sum(it.default is Parameter.empty for it in self._parameters.values())
        self._optional = [
            name
            for name, it in self._parameters.items()
            if it.default is not Parameter.empty or it.kind in _LOOSE
        ]
        self._simple = all(
            parameter.kind is Parameter.POSITIONAL_OR_KEYWORD
            for parameter in self._parameters.values()
        )

    def check(self) -> None:
        """Refuse annotations that cannot work, before anything has run."""
        _ = self._input, self.result

    def takes_a_time(self) -> str | None:
        """The parameter for a schedule's tick, if any. Unannotated, it gets a `datetime`."""
        name = self.takes_one("A schedule", "the tick's time")
        self._assumed = {name: datetime} if name else {}
        return name

    def takes_one(self, giver: str, what: str) -> str | None:
        """The name of the first parameter, if there is one. No other may need a value."""
        if not self._parameters:
            return None
        first, *rest = self._parameters.values()
        needed = [it for it in rest if it.default is Parameter.empty and it.kind not in _LOOSE]
        if needed or first.kind in _LOOSE:
            raise UsageError(
                f"{giver} gives the {self._label} only {what}, as its first parameter. "
                f"Any other needs a default. {self._usage}"
            )
        return first.name

    def pack(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Raw:
        if self._simple and not kwargs and self._required <= len(args) <= len(self._parameters):
            named = dict(zip(self._names, args, strict=False))
        else:
            try:
                named = self._signature.bind(*args, **kwargs).arguments
            except TypeError as error:
                raise BadValue(f"{self._input_label} is wrong: {error}. {self._usage}") from None
        return values.encode(named, self._input_label)

    def unpack(self, raw: Raw) -> Arguments:
        named = self._decode(raw)
        if self._simple:
            return (), named
        bound = inspect.BoundArguments(self._signature, named)
        bound.apply_defaults()
        return bound.args, bound.kwargs

    def pack_result(self, value: object) -> Raw:
        return values.encode(value, self._result_label)

    def same_input(self, first: Raw, second: Raw) -> bool:
        """Whether the function would get equal arguments from both, defaults included."""
        if first == second:
            return True
        try:
            left, right = self._decode(first), self._decode(second)
            for name in left.keys() ^ right.keys():
                default = self._parameters[name].default
                left.setdefault(name, default)
                right.setdefault(name, default)
            return values.equivalent(left, right)
        except (BadValue, TypeError):
            return False

    @cached_property
    def result(self) -> Codec[Any]:
        return Codec(self._hints.get("return", Any), self._result_label)

    def _decode(self, raw: Raw) -> dict[str, Any]:
        codec = self._input
        try:
            fields = msgspec.structs.asdict(codec.decode(raw))
        except BadValue as error:
            raise BadValue(f"{error} {self._usage}") from None
        for name in self._optional:
            if fields[name] is UNSET:
                del fields[name]
        return fields

    @cached_property
    def _input(self) -> Codec[msgspec.Struct]:
        fields: list[Any] = []
        for name, parameter in self._parameters.items():
            hint = self._hints.get(name, Any)
            if parameter.kind is Parameter.VAR_POSITIONAL:
                fields.append((name, tuple[hint, ...], UNSET))  # type: ignore[valid-type]
            elif parameter.kind is Parameter.VAR_KEYWORD:
                fields.append((name, dict[str, hint], UNSET))  # type: ignore[valid-type]
            elif parameter.default is Parameter.empty:
                fields.append((name, hint))
            else:
                fields.append((name, hint, UNSET))
        struct = msgspec.defstruct("Input", fields, kw_only=True, forbid_unknown_fields=True)
        return Codec(struct, self._input_label)

    @cached_property
    def _hints(self) -> dict[str, Any]:
        try:
            hints = typing.get_type_hints(self._fn, localns=self._scope, include_extras=True)
        except (NameError, TypeError) as error:
            raise BadValue(
                f"The annotations of {self._label} cannot be read: {error}. perdure decodes "
                "values by them, so their names must be imported at run time."
            ) from None
        if hints.get("return") in (typing.NoReturn, typing.Never):
            del hints["return"]
        return self._assumed | hints

    @property
    def _usage(self) -> str:
        return f"It takes {self._signature.replace(return_annotation=inspect.Signature.empty)}."
