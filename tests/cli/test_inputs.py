import pytest

from perdure.cli.inputs import read_json
from perdure.errors import BadValue
from perdure.journal import values


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize(
    ("text", "value"), [('{\r\n"a": "é 日本 😀"\r\n}\r\n', {"a": "é 日本 😀"}), ("7", 7)]
)
def test_a_file_is_read_however_an_editor_saved_it(tmp_path, mark, encoding, text, value):
    (tmp_path / "in.json").write_bytes((mark + text).encode(encoding))
    assert values.plain(read_json(f"@{tmp_path}/in.json", "It")) == value


def test_escapes_that_only_look_like_half_a_character_are_accepted():
    assert values.plain(read_json(r'"\ud83d\ude00 \\ud83d"', "It")) == "😀 \\ud83d"


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ('{\r\n  "a": 1\r\n  "b": 2}', "line 3, column 3: Expecting ',' delimiter"),
        ('{"a": 1,}', "comma"),
        ('// note\n{"a": 1}', "JSON has no comments"),
        ('{"NaN": "NaN",\n "b": NaN}', "line 2, column 7: JSON has no number NaN"),
        ("[-Infinity]", "column 2: JSON has no number -Infinity"),
        ("[1e999]", "JSON has no number 1e999"),
        (r'"\ud83d"', r"column 2: \ud83d is half of a character"),
        ('{"a": 1, "a": 2}', "the name 'a' twice"),
        ("approved", """'"approved"'"""),
        ("{name: 1}", "Names need double quotes"),
        ("order.json", "write @order.json"),
        (" ", "is empty"),
        ("@", "name is missing"),
        ("@no-such.json", "Cannot read no-such.json: No such file"),
        ("@.", "Is a directory"),
        ('"\udce9"', "not UTF-8 text at line 1, column 2"),
        pytest.param("[" * 201 + "]" * 201, "more than 200 levels", id="deep"),
        pytest.param("[" * 100_000, "more than 200 levels", id="very deep"),
    ],
)
def test_bad_json_is_explained(given, complaint):
    with pytest.raises(BadValue) as refusal:
        read_json(given, "It")
    assert complaint in str(refusal.value)


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "in.json").write_bytes('{\n"a": "café"}'.encode("cp1252"))
    with pytest.raises(BadValue, match=r"line 2, column 10 \(byte 0xe9\)\. Save it as UTF-8"):
        read_json(f"@{tmp_path}/in.json", "It")
