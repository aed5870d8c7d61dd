import shutil
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perdure import BadValue
from perdure.processes.commands.filling import Filler
from perdure.processes.commands.model import Action
from perdure.processes.commands.quoting import fill_command

PIECES = [*"'\"\\`$(){}[];&|<>#*?~!= \n\té", "$(echo ran)", "`echo ran`", "$HOME", "__x__", "a"]
CONTEXTS = [
    "printf %s. __x__",
    "printf %s. __x__:value # it's a comment",
    "printf '%s.' '__x__'",
    'printf %s. "__x__"',
    'printf %s. "${NOTHING}"__x__""',
    '# don\'t\nv=__x__; printf %s. "$v"',
    'printf %s "$(printf %s. "__x__")"',
    "printf %s \"$(true ')'; printf %s. __x__)\"",
    ': \\\' "\\"\'" a#b "a$"; (printf %s. \\\n __x__) | cat',
]


def filled(text, value, kind="bash"):
    return fill_command(kind, text, Filler(Action(), {"__x__": value}))


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash")
@pytest.mark.parametrize("shell", ["bash", "sh"])
@settings(max_examples=40, deadline=None)
@given(value=st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_a_real_shell_takes_any_value_as_data(shell, value, tmp_path_factory):
    script = "\n".join(filled(context, value) for context in CONTEXTS)
    done = subprocess.run(
        [shell, "-c", script], capture_output=True, cwd=tmp_path_factory.mktemp("sh")
    )
    assert (done.stdout.decode(), done.stderr) == (f"{value}." * len(CONTEXTS), b"")


@pytest.mark.parametrize(
    "text",
    [
        "echo `echo __x__`",
        "echo $((__x__ + 1))",
        "n=__x__; echo $((n))",
        "[[ __x__ -eq 1 ]]",
        "a[__x__]=1",
        "a=(; __x__)",
        'echo "$$(__x__)"',
        "a=([__x__]=1)",
        "echo >&__x__",
        "ssh there 2>&1 __x__",
        "sh -c -- __x__",
        'v=__x__; sh -c "echo $v"',
        "echo ${a:-__x__}",
        "echo $'__x__'",
        "cat <<END\n__x__\nEND",
        "cat <\\\n<END\n__x__\nEND",
        'echo "$\\\n(echo __x__)"',
        "true # __x__",
        'echo "$(case a in a) echo __x__;; esac)"',
        "eval echo __x__",
        "if eval echo __x__; then :; fi",
        "echo __x__ | sh",
        "sudo /bin/sh -c 'echo __x__'",
        'python3 -c "print(__x__:value + 1)"',
        "awk '/__x__/'",
        "ssh there echo __x__",
        "printf -v __x__ a",
    ],
)
def test_where_text_may_be_code_a_value_must_be_a_plain_word(text):
    assert filled(text, "41") == text.replace(":value", "").replace("__x__", "41")
    with pytest.raises(BadValue, match="__x__ stands where quoting cannot"):
        filled(text, "a b")


@pytest.mark.parametrize(
    "text",
    ["grep -v __x__ log | awk '{print $1}'", "python3 -c 'pass' __x__", "sh check.sh __x__"],
)
def test_an_ordinary_argument_is_not_taken_for_code(text):
    assert filled(text, "a b") == text.replace("__x__", "'a b'")


@pytest.mark.parametrize(
    ("text", "value", "why"),
    [
        ("rm __x__", "-rf", "would be an option"),
        ('rm "__x__"', "-rf", "would be an option"),
        ("echo $__x__", "HOME", "would join"),
        ("echo \\__x__", "a b", "would join"),
        ("echo __x__", "a\x1b[2K", "control character"),
        ("echo __x__", "a\u202eb", "control character"),
        ("echo __x__", "a\0", "control character"),
        ("true\recho __x__", "a", "control character"),
    ],
)
def test_what_cannot_be_made_safe_is_refused(text, value, why):
    with pytest.raises(BadValue, match=why):
        filled(text, value)


def test_harmless_things_are_left_as_they_are():
    assert filled("rm -- __x__ __pycache__", "-rf") == "rm -- '-rf' __pycache__"
    assert filled("seq __x__", -3) == "seq -3"
    assert filled("ls __x__", "/var/log") == "ls /var/log"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Get-Item __x__", "Get-Item 'a''\u2019\u2019\"$(b)`'"),
        ("Get-Item '__x__'", "Get-Item 'a''\u2019\u2019\"$(b)`'"),
        ('Get-Item "`"__x__"', 'Get-Item "`"a\'\u2019`"`$(b)``"'),
        ("iex __x__", None),
        ('"$(Get-Item __x__)"', None),
        ("@'\n__x__\n'@", None),
        ("Get-Item a__x__:value", None),
    ],
)
def test_powershell_has_its_own_quoting(text, expected):
    value = "a'\u2019\"$(b)`"
    if expected:
        assert filled(text, value, "powershell") == expected
    else:
        with pytest.raises(BadValue, match="quoting cannot"):
            filled(text, value, "powershell")
