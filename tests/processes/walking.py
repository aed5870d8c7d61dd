"""Dry runs of small files."""

from perdure.processes.dry_run import dry_run
from perdure.processes.loading import assemble
from tests.processes.bpmn.files import definitions, flow, formal, process
from tests.processes.cacao.books import encoded

START, END = '<startEvent id="start"/>', '<endEvent id="end"/>'


def walk_file(path, variables=None, handled=(), **options):
    found = assemble(path, guessing=True, **options)
    return dry_run(found.bundle, found.main, variables or {}, 0, lambda it: it.id in handled)


def walk(folder, *parts, beside=(), **options):
    (folder / "p.bpmn").write_text(definitions(process(*parts), *beside))
    return walk_file(folder / "p.bpmn", **options)


def walk_book(folder, book, **options):
    (folder / "book.json").write_bytes(encoded(book))
    return walk_file(folder / "book.json", **options)


def many(tag, ids):
    return "".join(f'<{tag} id="{id}"/>' for id in ids.split())


def path(ids):
    ids = ids.split()
    return "".join(map(flow, ids, ids[1:]))


def script(id, code):
    return f'<scriptTask id="{id}" scriptFormat="python"><script>{code}</script></scriptTask>'


def timer(duration):
    return f"<timerEventDefinition>{formal('timeDuration', duration)}</timerEventDefinition>"


def route(found):
    return " ".join(it.element for it in found.visits)


def deeds(found):
    return [line for it in found.visits for line in it.does]


def guesses(found):
    return [line for it in found.visits for line in it.guesses]
