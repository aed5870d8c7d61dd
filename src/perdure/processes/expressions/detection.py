"""Which dialect a text is in. Files rarely say, and what they say is often their editor's default.

The first dialect that reads the text wins, so each refuses here what it would read wrongly.
"""

import ast
import re

from perdure.feel import tree as feel_tree
from perdure.processes.expressions import python, xpath
from perdure.processes.expressions.dialects import FAILURES, program
from perdure.processes.expressions.errors import Unsupported
from perdure.processes.expressions.feel import Feel
from perdure.processes.expressions.java import is_template
from perdure.processes.expressions.program import LIMITS, Program
from perdure.processes.model import Dialect, Expr, Script

_LANGUAGES: dict[Dialect, str] = {
    "feel": r"feel",
    "python": r"[pj]ython|\bpy\b",
    "java": r"java|ecmascript|groovy|nashorn|graal|mvel|jexl|\bjs\b",
}
_OTHER_LANGUAGES = re.compile(
    r"ruby|freemarker|velocity|xslt|xquery|shell|bash|perl|php|sql|kotlin|scala|clojure|drools"
    r"|c#|csharp|basic|vbscript|cobol|\b(?:sh|lua|r|go|tcl|vb|bat|cmd)\b"
)
_STRING = re.compile(
    r""""(?:[^"\\]++|\\.)*+"?|`[^`]*+`?"""
    r"|(?!(?<=\w\w)'\w)'(?:[^'\\]++|\\.)*+'?",  # an apostrophe within a word opens none
    re.DOTALL,
)
_XPATH = re.compile(rf"(?<![.\w])(?:{'|'.join(xpath.GETTERS)}|true|false)\(|(?<!\w)\$[^\W\d]")
_FEEL = re.compile(r"\bsatisfies\b|[\w)]\[[^][]*?[<=>]")  # a quantifier or a filter
_MARKS = ("=", "${", "#{")
_JAVA = re.compile(
    r"\.(?:length|size|empty)\b|\b(?:execution|task)\.\w*(?:Variable|[bB]usinessKey)"
)
_PATH = re.compile(r"[\w.]++|[$#]\{\s*+[\w.]++\s*+\}")
_LABEL = re.compile(
    r"[^\W\d_]++(?:[-/][^\W\d_]++)++"  # non-compliant, yes/no
    r"|\d{4}-\d\d-\d\d"
    r"|[\w ]++\. [\w .]*+"
)
_OPERATOR = re.compile(r"[=<>+*]|\w\(|\bbetween \d|\bin [\[(]")
_NEVER_IN_A_NAME = frozenset(
    {"is", "are", "was", "were", "be", "been", "has", "have", "does", "not", "the", "than"}
    | {"if", "when", "must", "should", "can", "cannot", "will", "true", "false"}
)
_FOREIGN_CONSTANTS = frozenset({"true", "false", "null", "undefined", "True", "False", "None"})


def detect(text: str, language: str = "") -> Expr:
    """An expression in whichever dialect it is written, or `prose`. `language` is only a hint."""
    text = text.strip()
    if text.startswith("="):
        return Expr(text, "feel")
    if len(text) > LIMITS.max_length:
        return Expr(text, "juel" if is_template(text) else "python")  # for `fault` to explain
    hint = _hint(language)
    code = _STRING.sub('""', text)
    if is_template(code if hint in ("python", "feel") else text):
        return Expr(text, "juel")
    if not hint and _LABEL.fullmatch(text):
        return Expr(text, "prose")
    marked: list[Dialect] = ["xpath"] if _XPATH.search(code) else []
    marked += ["java"] if _JAVA.search(code) and hint not in ("python", "feel") else []
    hint = "feel" if not hint and _FEEL.search(code) else hint
    order: list[Dialect] = [*marked, *([hint] if hint else []), "python", "java", "feel", "xpath"]
    unsupported: list[Dialect] = []
    for dialect in dict.fromkeys(order):
        try:
            if _is_expression(program(text, dialect), text, code, dialect):
                return Expr(text, dialect)
        except Unsupported:
            if re.search(r"\w\(", code) and dialect != "xpath":
                unsupported.append(dialect)
        except FAILURES:
            pass
    return Expr(text, next(iter(marked + unsupported), "prose"))


def _hint(language: str) -> Dialect | None:
    return next((it for it, name in _LANGUAGES.items() if re.search(name, language.lower())), None)


def _is_expression(found: Program, text: str, code: str, dialect: Dialect) -> bool:
    if found.statements or not _names_fit(found, code):
        return False
    if isinstance(found, Feel):
        is_test = isinstance(found.root, feel_tree.UnaryTest)  # `> 100` labels a branch
        return not (is_test or found.guesses or "?" in code.replace("(?", ""))
    return dialect != "python" or _means_python(text)


def _names_fit(found: Program, code: str) -> bool:
    """Words in a row are a name only where an operator shows that this is no sentence."""
    for name in found.names:
        if name in _FOREIGN_CONSTANTS or name.startswith("$"):
            return False
        if " " in name and name in code:  # or else it was in quotes
            words = name.lower().split()
            if not _OPERATOR.search(code) or not _NEVER_IN_A_NAME.isdisjoint(words):
                return False
    return True


def _means_python(text: str) -> bool:
    (statement,) = python.syntax(text)
    for part in ast.walk(statement):
        match part:
            case ast.Compare(_, [ast.Is() | ast.IsNot(), *_], [other, *_]):
                if not isinstance(other, ast.Constant):  # "order is approved"
                    return False
            case ast.Expr(ast.Tuple()) if not text.startswith("("):  # "amount > 1,000"
                return False
    return True


def script(text: str, language: str = "", result: str = "") -> Script | None:
    """None if it needs a handler."""
    bare, hint = text.strip(), _hint(language)
    if _OTHER_LANGUAGES.search(language.lower()) and hint != "feel":
        return None
    if not result and _PATH.fullmatch(bare) and bare not in ("pass", "${true}", "${false}"):
        return None  # it names a bean, or a script that is kept elsewhere
    is_juel = bare.startswith(("${", "#{")) or "juel" in language.lower()
    if not (is_juel or bare.startswith(_MARKS) or hint == "feel"):
        dialects: list[Dialect] = [hint] if hint else ["python", "java"]
        for code in (Expr(text.rstrip(), dialect) for dialect in dialects):
            found = _readable(code)
            if found and _is_code(found, code, may_compare=bool(result and not hint)):
                return Script(code, result)
    code = detect(text, language)
    if hint in ("python", "java") and code.dialect != hint and not bare.startswith(_MARKS):
        return None  # code that we cannot run may happen to read as something else
    if (result or (is_juel and code.dialect == "juel")) and _readable(code):
        return Script(code, result)
    return None


def _readable(code: Expr) -> Program | None:
    try:
        found = program(code.text, code.dialect)
    except FAILURES:
        return None
    return None if found.guesses and code.dialect != "feel" else found


def _is_code(found: Program, code: Expr, may_compare: bool) -> bool:
    """Statements, as opposed to words, or to an expression that only a result makes useful."""
    bare = _STRING.sub('""', code.text)
    if any(name in _FOREIGN_CONSTANTS or (" " in name and name in bare) for name in found.names):
        return False
    if may_compare:  # `a = 1` alone is then FEEL's comparison
        return found.statements and not re.fullmatch(r"\s*+[\w.]++\s*+=[^;\n]*+", bare)
    return re.search(r"[=(]|\+\+|--|\b(?:pass|del)\b|\A\s*+(?:#|//)", bare) is not None
