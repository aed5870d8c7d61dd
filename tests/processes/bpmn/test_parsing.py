import codecs

import pytest

from perdure.processes import bpmn
from perdure.processes.bpmn import parsing
from perdure.processes.problems import LARGEST_FILE
from tests.processes.bpmn.files import chain, definitions, messages, process

TEXT = definitions(process(chain('<task id="a" name="Prüfen €"/>')))


def declared(encoding):
    return f'<?xml version="1.0" encoding="{encoding}"?>{TEXT}'


def refusal(data):
    reading = bpmn.read(data, "test.bpmn")
    assert reading.processes == []
    (message,) = messages(reading, "error")
    return message


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + declared("UTF-8").encode(),
        declared("UTF-16").encode("utf-16"),
        declared("UTF-8").encode("utf-16"),
        declared("UTF-16").encode("utf-16-be"),
        declared("UTF-16").encode(),
        declared("UTF-32").encode("utf-32"),
        declared("windows-1252").encode("cp1252"),
        declared("ISO-8859-15").encode("iso-8859-15"),
        declared("GB18030").encode("gb18030"),
        b"  " + declared("UTF-8").encode(),
        TEXT.replace("\n", "\r\n").encode(),
        b"<!DOCTYPE definitions>" + TEXT.encode(),
    ],
    ids=range(12),
)
def test_the_encoding_changes_nothing(data):
    reading = bpmn.read(data, "test.bpmn")
    assert reading.problems == []
    assert reading.processes == bpmn.read(TEXT.encode(), "test.bpmn").processes
    assert reading.processes[0].nodes["a"].name == "Prüfen €"


def test_a_stray_byte_in_utf_8_loads_with_a_warning_at_its_line():
    reading = bpmn.read(TEXT.encode().replace("ü".encode(), b"\xfc"), "test.bpmn")
    assert reading.processes[0].nodes["a"].name == "Prüfen €"
    assert [(it.severity, it.line) for it in reading.problems] == [("warning", 4)]


def test_prefixes_and_unknown_extensions_change_nothing():
    prefixed = TEXT.replace("<", "<b:").replace("<b:/", "</b:").replace("xmlns=", "xmlns:b=")
    foreign = '><b:extensionElements><v:task xmlns:v="not a uri" id="a"/></b:extensionElements>'
    prefixed = prefixed.replace('€"/>', f'€"{foreign}</b:task>')
    assert bpmn.read(prefixed.encode(), "x") == bpmn.read(TEXT.encode(), "x")


def test_lines_are_those_on_which_elements_begin_however_long_the_file():
    text = TEXT.replace('<task id="a"', "\n" * 70_000 + '<task\n\nid="a"')
    assert bpmn.read(text.encode(), "x").processes[0].nodes["a"].line == 70_004


def test_an_external_entity_is_refused_unread(tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("hunter2")
    doctype = f'<!DOCTYPE d [<!ENTITY e SYSTEM "{secret.as_uri()}">]>'
    message = refusal((doctype + TEXT.replace("</process>", "&e;</process>")).encode())
    assert "DOCTYPE" in message


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_entity_bomb_is_refused(encoding):
    entities = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
    text = f'<!DOCTYPE d [<!ENTITY e0 "x">{entities}]>' + TEXT.replace("Prüfen", "&e12;")
    assert "DOCTYPE" in refusal(text.encode(encoding))


def test_files_past_the_limits_are_refused():
    assert "16 MiB" in refusal(b" " * (LARGEST_FILE + 1))
    assert "nested more than 100" in refusal(b"<a>" * 1_000_000)
    assert "500,000" in refusal(b"<a>" + b"<b/>" * parsing.MOST_ELEMENTS + b"</a>")


def test_a_small_file_cannot_make_a_huge_model_by_reference():
    task = f'<globalUserTask id="g"><documentation>{"x" * 2**20}</documentation></globalUserTask>'
    calls = [f'<callActivity id="c{n}" calledElement="g"/>' for n in range(10_000)]
    assert "64 MiB" in refusal(definitions(task, process(*calls)).encode())


def test_sub_processes_nest_as_deep_as_the_limit():
    depth = parsing.DEEPEST - 3
    opened = "".join(f'<subProcess id="s{n}">' for n in range(depth))
    text = definitions(process(opened, '<task id="a"/>', "</subProcess>" * depth))
    assert bpmn.read(text.encode(), "x").nodes == depth + 1


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not well-formed"),
        (b"\x89PNG\r\n\x1a\n\0\0", "not well-formed"),
        (TEXT[:-30].encode(), "not well-formed"),
        (b"<b:definitions/>", "unbound prefix"),
        (b"<html/>", "not BPMN 2.0"),
        (declared("klingon").encode(), "'klingon' is not known"),
        (declared("zlib").encode(), "UTF-8"),
        (codecs.BOM_UTF16_LE + b"<", "not valid utf-16"),
    ],
    ids=range(8),
)
def test_what_is_not_bpmn_is_explained(data, cause):
    assert cause in refusal(data)


def test_a_very_long_id_is_refused():
    task = f'<task id="{"a" * (parsing.LONGEST_ID + 1)}"/>'
    assert "shorten it" in refusal(definitions(process(task)).encode())
