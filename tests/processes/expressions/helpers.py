from perdure.processes import expressions
from perdure.processes.model import Expr

NOON = 1_700_049_600_000  # 2023-11-15T12:00:00Z
VARIABLES = {
    "n": 7,
    "half": 0.5,
    "yes": True,
    "no": False,
    "nothing": None,
    "name": "Ada Lovelace",
    "digits": "42",
    "items": [3, 1, 2],
    "order": {"id": "A-1", "paid": True, "lines": [{"price": 5}, {"price": 20}], "note": None},
}


def context():
    return expressions.Context(lambda: NOON)


def value(text, dialect, variables=VARIABLES):
    return expressions.evaluate(Expr(text, dialect), variables, context())


def holds(text, dialect, variables=VARIABLES):
    return expressions.holds(Expr(text, dialect), variables, context())


def run(text, variables=VARIABLES, language="", result=""):
    return expressions.run(expressions.script(text, language, result), variables, context())
