import json

from tests.processes.bpmn.files import chain, definitions, process
from tests.processes.commands.support import at, host, http, playbook
from tests.processes.walking import END, START, many, path
from tests.support.corpus import CHECKOUT
from tests.support.web import serving

ORDER = str(CHECKOUT / "examples" / "order" / "order.bpmn")


def files(shell):
    return {it.name for it in shell.directory.iterdir()} - {"__pycache__"}


def test_it_sends_runs_and_stores_nothing_even_where_that_is_allowed(shell):
    touch = {"type": "bash", "command": f"touch {shell.directory / 'touched'}"}
    login = {"type": "http-basic", "user_id": "ops", "password": "hunter2"}
    with serving() as web:
        book = playbook(http("GET /scan?token=hunter3"), touch, targets=[at(web.url)], login=login)
        shell.write("book.json", json.dumps(book))
        before = files(shell)
        allowed = "--allow-host", host(web), "--allow-command", "bash"
        done = shell("run", "book.json", "--dry-run", "--key", "k", *allowed)
        assert (web.requests, files(shell)) == ([], before)

        book = playbook(http("GET /scan"), targets=[at(web.url)], login=login)
        shell.write("book.json", json.dumps(book))
        shell("run", "book.json", *allowed)  # so the mock would have noticed
        assert [it.path for it in web.requests] == ["/scan"]
    assert f"would send GET {web.url}/scan" in done.stdout
    assert f"would ask for approval of bash: {touch['command']}" in done.stdout
    assert "hunter" not in done.stdout + done.stderr


def test_it_calls_no_handler(shell):
    shell.write("p.bpmn", definitions(process(chain('<serviceTask id="charge"/>'))))
    shell.write("work.py", "def charge(job):\n    open('charged', 'w').close()\n")
    done = shell("run", "p.bpmn", "--dry-run", "--handlers", "work.py")
    assert "would call its handler" in done.stdout
    assert "charged" not in files(shell)
    shell("run", "p.bpmn", "--handlers", "work.py")
    assert "charged" in files(shell)


def test_the_page_shows_what_it_prints(shell):
    done = shell("run", ORDER, "--dry-run")
    assert done.stdout + done.stderr in (CHECKOUT / "docs" / "processes.md").read_text()


def test_input_decides_the_path(shell):
    told = shell.object("run", ORDER, "--dry-run", "--input", '{"amount": 30}')
    assert (told["dry_run"], told["status"], told["guesses"]) == (True, "completed", 0)
    assert told["walk"][0]["element"] == "placed"
    assert "Approve order" in told["passed_by"]


def test_a_drawing_that_deadlocks_is_unsuccessful(shell):
    gateways = '<exclusiveGateway id="g"/><parallelGateway id="j"/>'
    flows = path("start g a j end") + path("g b j")
    shell.write("p.bpmn", definitions(process(START, END, many("task", "a b"), gateways, flows)))
    said = shell("run", "p.bpmn", "--dry-run", code=1).stderr
    assert "has 1 error that only a dry run gets past" in said
    assert "did not reach the end, with 1 guess. At j: " in said


def test_it_names_the_processes_that_it_did_not_walk(shell):
    other = process(chain(start="s", end="e"), name="q")
    shell.write("p.bpmn", definitions(process(chain()), other))
    assert "with --process: q\n" in shell("run", "p.bpmn", "--dry-run").stderr


def test_python_cannot_be_walked(shell):
    assert "is Python" in shell.refusal("run", "flows:everything", "--dry-run")
