"""Numbers, and statistics of lists of them."""

import decimal
import math
from decimal import Decimal
from itertools import groupby

from perdure.feel.arithmetic import SLOW_MATH_STEPS, Duration, length_of
from perdure.feel.builtins.registry import builtin
from perdure.feel.numbers import DECIMAL128, is_whole, truncate
from perdure.feel.values import Run

_SCALES = range(-6111, 6177)


def _rounding(signature: str, mode: str) -> None:
    @builtin(signature)
    def rounded(number: Decimal, scale: Decimal = Decimal(0)) -> Decimal | None:
        places = truncate(scale)
        if places not in _SCALES:
            return None
        if number.adjusted() + places >= DECIMAL128.prec - 1:
            return number  # it has no digits that far to the right
        return number.quantize(Decimal((0, (1,), -places)), mode)


_rounding("decimal(n: number, scale: number)", decimal.ROUND_HALF_EVEN)
_rounding("floor(n: number, scale?: number)", decimal.ROUND_FLOOR)
_rounding("ceiling(n: number, scale?: number)", decimal.ROUND_CEILING)
_rounding("round up(n: number, scale?: number)", decimal.ROUND_UP)
_rounding("round down(n: number, scale?: number)", decimal.ROUND_DOWN)
_rounding("round half up(n: number, scale?: number)", decimal.ROUND_HALF_UP)
_rounding("round half down(n: number, scale?: number)", decimal.ROUND_HALF_DOWN)


@builtin("abs(n: number|days and time duration|years and months duration)")
def absolute(value: Decimal | Duration) -> Decimal | Duration:
    return abs(value) if isinstance(value, Decimal) else type(value)(abs(length_of(value)))


@builtin("modulo(dividend: number, divisor: number)")
def modulo(run: Run, dividend: Decimal, divisor: Decimal) -> Decimal:
    # The quotient may have more than 34 digits, and the remainder needs them all.
    exact = DECIMAL128.copy()
    exact.prec += abs(dividend.adjusted() - divisor.adjusted())
    run.charge(exact.prec // 16)
    rest = exact.remainder(dividend, divisor)
    return rest + divisor if rest and (rest < 0) != (divisor < 0) else +rest


@builtin("odd(number: number)")
def odd(run: Run, number: Decimal) -> bool | None:
    return modulo(run, number, Decimal(2)) == 1 if is_whole(number) else None


@builtin("even(number: number)")
def even(run: Run, number: Decimal) -> bool | None:
    return modulo(run, number, Decimal(2)) == 0 if is_whole(number) else None


@builtin("sqrt(number: number)")
def square_root(run: Run, number: Decimal) -> Decimal:
    run.charge(10)
    return number.sqrt()


@builtin("log(number: number)")
def logarithm(run: Run, number: Decimal) -> Decimal | None:
    run.charge(SLOW_MATH_STEPS)
    return number.ln() if number > 0 else None


@builtin("exp(number: number)")
def exponential(run: Run, number: Decimal) -> Decimal:
    run.charge(SLOW_MATH_STEPS)
    return number.exp()


@builtin("sum(*list: list<number>)")
def total(numbers: list[Decimal]) -> Decimal | None:
    return sum(numbers, Decimal(0)) if numbers else None


@builtin("product(*list: list<number>)")
def product(numbers: list[Decimal]) -> Decimal | None:
    return math.prod(numbers, start=Decimal(1)) if numbers else None


@builtin("mean(*list: list<number>)")
def mean(numbers: list[Decimal]) -> Decimal:
    return sum(numbers, Decimal(0)) / len(numbers)


@builtin("median(*list: list<number>)")
def median(run: Run, numbers: list[Decimal]) -> Decimal:
    run.charge(len(numbers))
    return mean(sorted(numbers)[(len(numbers) - 1) // 2 : len(numbers) // 2 + 1])


@builtin("stddev(*list: list<number>)")
def standard_deviation(run: Run, numbers: list[Decimal]) -> Decimal:
    run.charge(10 + len(numbers))
    centre = mean(numbers)
    squares = sum(((number - centre) ** 2 for number in numbers), Decimal(0))
    return (squares / (len(numbers) - 1)).sqrt()


@builtin("mode(*list: list<number>)")
def mode(run: Run, numbers: list[Decimal]) -> list[Decimal]:
    run.charge(2 * len(numbers))
    runs = [(number, len(list(same))) for number, same in groupby(sorted(numbers))]
    most = max((count for _, count in runs), default=0)
    return [number for number, count in runs if count == most]
