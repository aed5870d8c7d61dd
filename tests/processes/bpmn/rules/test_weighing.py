"""How much a fault weighs depends on what the file claims to be."""

import pytest

from perdure.processes.bpmn.rules import check
from tests.processes.bpmn.rules.sketches import CAMUNDA, PLAIN, boundary, report, sketch, through

CLAIMS = [{}, {"definitions": CAMUNDA}, {"process": 'isExecutable="false"'}]


@pytest.mark.parametrize(
    ("body", "severities"),
    [
        (PLAIN + "[t nowhere]", ["error", "error", "error"]),
        (boundary("(cancel)"), ["error", "error", "warning"]),
        (boundary("(compensate)", beside=""), ["error", "warning", "warning"]),
        (
            through('<intermediateThrowEvent id="t">(escalation)</intermediateThrowEvent>'),
            ["error"],
        ),
        (through('<exclusiveGateway id="t"/>'), ["warning"]),
    ],
)
def test_engines_and_drawings_are_allowed_more_than_the_standard_allows(body, severities):
    found = [problem for claim in CLAIMS for problem in check(sketch(body, **claim))]
    assert [problem.severity for problem in found] == severities


def test_an_unknown_vendor_earns_no_leniency():
    document = sketch(boundary("(compensate)", beside=""), definitions='xmlns:camunda="urn:other"')
    assert report(document) == ["error compensation_handler b"]


def test_a_dry_run_can_pass_an_error_only_if_the_process_still_has_a_meaning():
    [runnable] = check(sketch(boundary("(compensate)", beside="")))
    [broken] = check(sketch(PLAIN + "[t nowhere]"))
    assert (runnable.guessable, broken.guessable) == (True, False)


def test_a_problem_has_its_process_element_line_cause_and_fix():
    [problem] = check(sketch(PLAIN + "\n\n[t nowhere]"))
    assert problem.process == "p"
    assert str(problem) == (
        "line 5, t_nowhere: this sequence flow ends at `nowhere`, which does not exist; "
        "set its targetRef to an activity, an event or a gateway, or remove the flow"
    )


def test_a_formality_is_said_once_however_often_it_is_left_out():
    scripts = "".join(f'<scriptTask id="t{n}"><script>1</script></scriptTask>' for n in range(4))
    [problem] = check(sketch(scripts))
    assert problem.element == "t0"
    assert problem.message.endswith("(here and in 3 more)")


def test_a_reference_into_an_imported_file_is_not_taken_for_a_local_one():
    body = through('<sendTask id="t" messageRef="other:s" operationRef="other:gone"/>')
    document = sketch(
        body, '<import namespace="urn:other"/>', definitions='xmlns:other="urn:other"'
    )
    assert report(document) == ["warning unread_import d"]


def test_a_long_value_is_cut_short():
    flow = f'<sequenceFlow id="f" sourceRef="t" targetRef="{"x" * 100_000}"/>'
    [problem] = check(sketch(PLAIN + flow))
    assert len(problem.message) < 300


@pytest.mark.parametrize(("exporter", "severity"), [("bpmn-js", "warning"), ("other", "error")])
def test_an_unmarked_pool_is_weighed_as_it_is_read(exporter, severity):
    first = '<process id="q" isExecutable="false"/>'
    document = sketch(boundary("(cancel)"), first, process="", definitions=f'exporter="{exporter}"')
    assert [problem.severity for problem in check(document)] == [severity]
