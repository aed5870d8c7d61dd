"""FEEL's numbers: IEEE 754 decimal128, without infinities or NaN."""

import decimal
from decimal import Decimal

# Every field is given, since the rest would come from a default that programs may change.
DECIMAL128 = decimal.Context(
    prec=34,
    rounding=decimal.ROUND_HALF_EVEN,
    Emin=-6143,
    Emax=6144,
    capitals=1,
    clamp=0,
    flags=[],
    traps=[decimal.InvalidOperation, decimal.DivisionByZero, decimal.Overflow],
)


def parse_number(digits: str) -> Decimal | None:
    """Null if the number is too large."""
    try:
        return DECIMAL128.create_decimal(digits)
    except ArithmeticError:
        return None


def number_text(number: Decimal) -> str:
    return format(number.normalize(DECIMAL128), "f") if number else "0"


def truncate(number: Decimal) -> int:
    """The whole part. No position, count or duration comes near the bound."""
    if number and number.adjusted() > 40:
        raise OverflowError
    return int(number)


def is_whole(number: Decimal) -> bool:
    return number == number.to_integral_value()
