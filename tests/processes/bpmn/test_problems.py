import pytest

from tests.processes.bpmn.files import chain, extensions, flow, formal, messages, process, read


def split(*flows, gateway='<exclusiveGateway id="g" name="Approved?"/>', **options):
    ends = ['<startEvent id="s"/><endEvent id="a"/><endEvent id="b"/>', flow("s", "g")]
    return read(process(gateway, *ends, *flows, **options))


def only(reading, severity):
    (problem,) = reading.problems
    assert problem.severity == severity
    return problem


def event(definition):
    return f'<intermediateCatchEvent id="e" name="Later">{definition}</intermediateCatchEvent>'


def timer(kind, text):
    return event(f"<timerEventDefinition>{formal(kind, text)}</timerEventDefinition>")


@pytest.mark.parametrize("condition", [None, ""])
def test_a_split_with_only_labels_is_explained(condition):
    reading = split(flow("g", "a", condition, "yes"), flow("g", "b", condition, "no"))
    problem = only(reading, "error")
    assert (problem.element, problem.line, problem.process) == ("g", 3, "p")
    assert problem.guessable
    assert '"Approved?" must choose one way, but the flows "yes" and "no"' in problem.message
    assert [it.condition.dialect for it in reading.processes[0].nodes["g"].flows] == ["prose"] * 2


def test_a_default_flow_that_could_never_be_taken_is_an_error():
    gateway = '<exclusiveGateway id="g" default="g-b"/>'
    reading = split(flow("g", "a", label="yes"), flow("g", "b"), gateway=gateway)
    assert '"yes" has no condition' in only(reading, "error").message


def test_it_is_a_warning_for_an_engine_that_takes_the_first_flow():
    gateway = '<exclusiveGateway id="g" activiti:exclusive="true"/>'
    reading = split(flow("g", "a"), flow("g", "b"), gateway=gateway)
    assert "never takes g-b" in only(reading, "warning").message


def test_one_flow_without_a_condition_is_fine_only_in_the_last_place():
    assert split(flow("g", "a", "= ok"), flow("g", "b")).problems == []
    assert only(split(flow("g", "b"), flow("g", "a", "= ok")), "warning").element == "g"


@pytest.mark.parametrize("text", ["the customer has paid, mostly", "= 1 +", "${a ==}"])
def test_a_condition_that_cannot_be_evaluated_is_a_guessable_error(text):
    problem = only(split(flow("g", "a", text), flow("g", "b")), "error")
    assert (problem.element, problem.guessable) == ("g-a", True)


def test_the_condition_of_a_default_flow_is_not_read():
    gateway = '<exclusiveGateway id="g" default="g-b"/>'
    reading = split(flow("g", "a", "= ok"), flow("g", "b", "if all else fails!"), gateway=gateway)
    assert messages(reading, "error") == []


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        (timer("timeDate", ""), '"Later" does not say when'),
        (timer("timeDuration", "2 hours"), "is not a duration, such as PT15M"),
        (timer("timeDuration", "P5M3"), "cannot be read"),
        (timer("timeDate", "Every Monday"), "cannot be read"),
        (timer("timeDate", "PT1H"), "must be a date"),
        (timer("timeCycle", "0 0 9 * * ? 2030"), "names a year"),
        (event("<conditionalEventDefinition><condition/></conditionalEventDefinition>"), "no cond"),
        (event("<messageEventDefinition/>"), "which message"),
        ('<task id="e"><multiInstanceLoopCharacteristics/></task>', "over what"),
        ('<task id="e"><standardLoopCharacteristics/></task>', "when the loop ends"),
        ('<callActivity id="e"/>', "which process"),
    ],
    ids=range(11),
)
def test_what_a_drawing_leaves_unsaid_is_a_guessable_error(element, cause):
    problem = only(read(process(chain(element))), "error")
    assert (problem.element, problem.guessable) == ("e", True)
    assert cause in problem.message


@pytest.mark.parametrize(
    ("extension", "cause"),
    [
        ('<camunda:executionListener class="a.B" event="end"/>', "execution listeners are not run"),
        ('<zeebe:taskListeners><zeebe:taskListener type="t"/></zeebe:taskListeners>', "task list"),
        (
            '<camunda:inputOutput><camunda:inputParameter name="x">'
            '<camunda:script scriptFormat="groovy">new Date()</camunda:script>'
            "</camunda:inputParameter></camunda:inputOutput>",
            '"x" is not set',
        ),
        ("<camunda:failedJobRetryTimeCycle>${c}</camunda:failedJobRetryTimeCycle>", "not retried"),
        ('<zeebe:taskDefinition type="=kind"/>', "key its handler by the id e"),
        (
            '<zeebe:ioMapping><zeebe:input source="=uuid()" target="a"/>'
            '<zeebe:input source="={f: function() now(), g: f()}.f()" target="b"/>'
            "</zeebe:ioMapping>",
            'the function "uuid" is not known',
        ),
    ],
    ids=range(6),
)
def test_an_extension_that_is_not_run_is_never_passed_over_silently(extension, cause):
    reading = read(process(chain(f'<serviceTask id="e">{extensions(extension)}</serviceTask>')))
    assert cause in only(reading, "warning").message


def test_a_file_with_nothing_to_run_is_refused():
    assert "no process" in only(read(), "error").message
    assert "empty process" in only(read(process()), "error").message
    choreography = read('<choreography id="c"/>')
    assert "choreography" in messages(choreography, "warning")[0]
    assert messages(choreography, "error")


def test_an_empty_pool_does_not_stand_in_front_of_the_process():
    reading = read(process(name="empty"), process(chain()))
    assert [(it.id, it.executable) for it in reading.processes] == [("p", True), ("empty", False)]


def test_a_file_with_no_executable_process_has_a_warning():
    assert "executable" in only(read(process(chain(), executable="false")), "warning").message


def test_a_scope_that_nothing_can_begin_is_refused():
    reading = read(process('<task id="a"/><task id="b"/>', flow("a", "b"), flow("b", "a")))
    assert any("add a start event" in message for message in messages(reading, "error"))


def test_a_terminate_event_that_would_reach_further_is_reported():
    end = '<endEvent id="end"><terminateEventDefinition activiti:terminateAll="true"/></endEvent>'
    reading = read(process(chain().replace('<endEvent id="end"/>', end)))
    assert "ends only its own" in only(reading, "warning").message
