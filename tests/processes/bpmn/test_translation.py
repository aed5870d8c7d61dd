import pytest

from tests.processes.bpmn.files import (
    chain,
    extensions,
    flow,
    formal,
    node,
    process,
    sound,
    value,
)

MESSAGE = '<message id="m" name="paid"/>'


def start(name, definition=""):
    return f'<startEvent id="{name}">{definition}</startEvent>{flow(name, "t")}'


def conditional(text):
    return f"<conditionalEventDefinition>{formal('condition', text)}</conditionalEventDefinition>"


@pytest.mark.parametrize(
    ("element", "kind", "type_", "optional"),
    [
        ('<task id="a"/>', "job", "task", True),
        ('<manualTask id="a"/>', "job", "manualTask", True),
        ('<serviceTask id="a"/>', "job", "serviceTask", False),
        ('<userTask id="a"/>', "person", "userTask", False),
        ('<sendTask id="a"/>', "job", "sendTask", False),
        ('<sendTask id="a" messageRef="m"/>', "throw", "sendTask", False),
        ('<sendTask id="a" messageRef="m" camunda:topic="mail"/>', "job", "mail", False),
        ('<receiveTask id="a" messageRef="tns:m"/>', "catch", "receiveTask", False),
        ('<callActivity id="a" calledElement="other"/>', "call", "callActivity", False),
        ('<serviceTask id="a" camunda:class="org.Bill"/>', "job", "org.Bill", False),
        ('<serviceTask id="a" activiti:delegateExpression="#{bill}"/>', "job", "bill", False),
        ('<serviceTask id="a" camunda:expression="${bank.pay(x)}"/>', "job", "bank", False),
        ('<serviceTask id="a" camunda:expression="${true}"/>', "job", "serviceTask", True),
        ('<businessRuleTask id="a" camunda:decisionRef="risk"/>', "job", "risk", False),
        (
            '<intermediateThrowEvent id="a"><messageEventDefinition camunda:topic="mail"/>'
            "</intermediateThrowEvent>",
            "job",
            "mail",
            False,
        ),
    ],
    ids=range(15),
)
def test_each_task_has_a_kind_and_a_type(element, kind, type_, optional):
    task = node(element, MESSAGE)
    assert (task.kind, task.type, task.optional, task.attempts) == (kind, type_, optional, None)


def test_a_zeebe_task_has_its_type_retries_and_headers():
    settings = extensions(
        '<zeebe:taskDefinition type="=&quot;pay&quot;" retries="=tries"/>',
        '<zeebe:taskHeaders><zeebe:header key="retryBackoff" value="PT5S"/></zeebe:taskHeaders>',
    )
    task = node(f'<serviceTask id="a">{settings}</serviceTask>')
    assert (task.type, task.headers, task.backoff_ms) == ("pay", {"retryBackoff": "PT5S"}, 5000)
    assert value(task.attempts, tries=4) == 4


@pytest.mark.parametrize(("cycle", "attempts"), [("R5/PT2M", 5), ("PT2M,PT10M", 3)])
def test_a_camunda_retry_cycle_gives_attempts_and_a_backoff(cycle, attempts):
    stated = f"<camunda:failedJobRetryTimeCycle>{cycle}</camunda:failedJobRetryTimeCycle>"
    task = node(f'<serviceTask id="a">{extensions(stated)}</serviceTask>')
    assert (value(task.attempts), task.backoff_ms) == (attempts, 120_000)


def test_a_script_in_another_language_is_given_to_its_handler():
    task = node('<scriptTask id="a" scriptFormat="groovy"><script>println 1</script></scriptTask>')
    assert (task.script, task.headers) == (None, {"script": "println 1", "scriptFormat": "groovy"})


def test_a_call_to_a_global_task_is_that_task():
    task = node('<callActivity id="a" calledElement="tns:g"/>', '<globalUserTask id="g"/>')
    assert (task.id, task.kind, task.element) == ("a", "person", "g")


def test_a_user_task_shows_its_form_and_its_people():
    form = extensions(
        '<camunda:formData><camunda:formField id="size" type="enum"><camunda:value id="S"/>'
        '<camunda:validation><camunda:constraint name="required"/></camunda:validation>'
        "</camunda:formField></camunda:formData>"
    )
    task = node(
        '<userTask id="a" camunda:assignee="${boss}" camunda:candidateGroups="x, y">'
        f"<documentation>Costs ${{5}}</documentation>{form}</userTask>"
    )
    assert {name: value(it, boss="Ada") for name, it in task.details.items()} == {
        "description": "Costs ${5}",
        "assignee": "Ada",
        "groups": ["x", "y"],
        "fields": [{"id": "size", "type": "enum", "choices": ["S"], "required": True}],
    }
    assert value(task.details["assignee"]) is None


@pytest.mark.parametrize(
    ("engine", "written", "ours"),
    [
        ('camunda:async="true"', "0 0 9 ? * 2-6", "0 0 9 * * 1-5"),
        ('camunda:async="true"', "0 0 9 ? * 6#3 *", "0 0 9 * * 5#3"),
        ('camunda:async="true"', "0 0 9 ? * 1/2", "0 0 9 * * 0/2"),
        ('zeebe:modelerTemplate="t"', "0 0 9 * * 2-6", "0 0 9 * * 2-6"),
        ("", "'R2/PT1S'", "R2/PT1S"),
        ("", '= "R2/" + wait', "R2/PT9S"),
    ],
)
def test_a_timer_is_put_in_our_terms(engine, written, ours):
    timer = f"<timerEventDefinition>{formal('timeCycle', written)}</timerEventDefinition>"
    event = node(f'<intermediateCatchEvent id="a" {engine}>{timer}</intermediateCatchEvent>')
    assert value(event.triggers[0].value, wait="PT9S") == ours


@pytest.mark.parametrize(
    ("kinds", "entries"),
    [("mnn", ("s1",)), ("mcc", ("s1", "s2")), ("mm", ("s0",))],
)
def test_a_start_by_hand_prefers_a_plain_start_and_then_conditional_ones(kinds, entries):
    definitions = {
        "m": '<messageEventDefinition messageRef="m"/>',
        "c": conditional("= x"),
        "n": "",
    }
    starts = [start(f"s{n}", definitions[kind]) for n, kind in enumerate(kinds)]
    made = sound(process(*starts, '<endEvent id="t"/>'), MESSAGE)["p"]
    assert made.root.entries == entries
    assert made.starts == tuple(f"s{n}" for n, kind in enumerate(kinds) if kind == "m")


def test_without_a_start_event_all_that_nothing_leads_to_begins():
    link = '<linkEventDefinition name="on"/>'
    made = sound(
        process(
            '<task id="a"/><receiveTask id="r" messageRef="m" instantiate="true"/>',
            f'<intermediateThrowEvent id="out">{link}</intermediateThrowEvent>',
            f'<intermediateCatchEvent id="in">{link}</intermediateCatchEvent><task id="b"/>',
            '<boundaryEvent id="c" attachedToRef="a"><compensateEventDefinition/></boundaryEvent>',
            '<task id="undo" isForCompensation="true"/>',
            flow("a", "out"),
            flow("in", "b"),
            '<association id="x" sourceRef="c" targetRef="undo"/>',
        ),
        MESSAGE,
    )["p"]
    assert (made.root.entries, made.starts) == (("a", "r"), ("r",))
    assert [it.target for it in made.nodes["out"].flows] == ["in"]
    assert (made.nodes["a"].compensation, made.nodes["a"].boundaries) == ("undo", ())


def test_event_sub_processes_listen_or_compensate():
    def handler(name, definition):
        return (
            f'<subProcess id="{name}" triggeredByEvent="true"><startEvent id="{name}0">{definition}'
            f'</startEvent><endEvent id="{name}1"/>{flow(name + "0", name + "1")}</subProcess>'
        )

    error = '<errorEventDefinition camunda:errorCodeVariable="code"/>'
    inside = chain(start="s", end="e") + handler("x", error)
    inside += handler("undo", "<compensateEventDefinition/>")
    nodes = sound(process(chain(f'<subProcess id="a">{inside}</subProcess>')))["p"].nodes
    assert (nodes["a"].listeners, nodes["a"].compensation) == (("x0",), "undo")
    assert (nodes["x0"].owner, nodes["x0"].triggers[0].variable) == ("x", "code")


def pools(sender, *declarations, executable="true"):
    receiver = '<startEvent id="s"><messageEventDefinition/></startEvent><endEvent id="t"/>'
    return sound(
        '<collaboration id="c"><participant id="one" processRef="p"/>'
        '<participant id="two" processRef="q"/>'
        '<messageFlow id="f" sourceRef="a" targetRef="s"/></collaboration>',
        process(chain(sender), executable=executable),
        process(receiver, flow("s", "t"), name="q", executable=executable),
        *declarations,
    )


@pytest.mark.parametrize(("reference", "name"), [("", "s"), ('messageRef="m"', "paid")])
def test_a_message_flow_connects_its_ends_with_or_without_a_message(reference, name):
    made = pools(f'<sendTask id="a" {reference}/>', MESSAGE)
    (sent,), (awaited,) = made["p"].nodes["a"].triggers, made["q"].nodes["s"].triggers
    assert (value(sent.name), sent.to, sent.starts) == (name, "q", True)
    assert value(awaited.name) == name


def test_in_a_drawing_a_plain_task_sends_along_its_message_flow():
    nodes = pools('<task id="a"/>', executable="false")["p"].nodes
    send = nodes[nodes["a"].flows[0].target]
    assert (send.kind, send.triggers[0].to, send.flows[0].target) == ("throw", "q", "end")


def test_a_message_is_sent_with_the_key_that_its_subscription_has():
    key = extensions('<zeebe:subscription correlationKey="=order"/>')
    elements = chain('<sendTask id="a" messageRef="m"/>', '<receiveTask id="b" messageRef="m"/>')
    nodes = sound(process(elements), f'<message id="m" name="paid">{key}</message>')["p"].nodes
    assert [value(nodes[it].triggers[0].value, order=7) for it in "ab"] == [7, 7]


def test_spiff_correlates_a_payload_with_the_receivers_variable():
    payload = extensions("<spiff:messagePayload>{'ref': {'id': mine}}</spiff:messagePayload>")
    binding = extensions(
        "<spiff:processVariableCorrelation><spiff:propertyId>k</spiff:propertyId>"
        "<spiff:expression>theirs</spiff:expression></spiff:processVariableCorrelation>"
    )
    nodes = sound(
        process(
            chain(
                f'<sendTask id="a" messageRef="m">{payload}</sendTask>',
                f'<receiveTask id="b" messageRef="m">{binding}</receiveTask>',
            )
        ),
        MESSAGE,
        '<correlationProperty id="k"><correlationPropertyRetrievalExpression messageRef="m">'
        "<messagePath>ref.id</messagePath></correlationPropertyRetrievalExpression>"
        "</correlationProperty>",
    )["p"].nodes
    assert [value(nodes[it].triggers[0].value, mine=1, theirs=2) for it in "ab"] == [1, 2]
