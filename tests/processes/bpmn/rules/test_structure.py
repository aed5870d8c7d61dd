"""Each fault of ids, flows, events and gateways gets one problem, on the element that has it."""

import pytest

from tests.processes.bpmn.rules.sketches import (
    FORMAL,
    PLAIN,
    boundary,
    inner,
    report,
    sketch,
    through,
)

CONDITION = f"<conditionExpression {FORMAL}>x</conditionExpression>"
HANDLER = '<task id="h" isForCompensation="true"/><association sourceRef="b" targetRef="h"/>'
SIGNAL = "(signal)"


def catch(inside, name="t"):
    return f'<intermediateCatchEvent id="{name}">{inside}</intermediateCatchEvent>'


def throw(inside, name="t"):
    return f'<intermediateThrowEvent id="{name}">{inside}</intermediateThrowEvent>'


def listener(inside, attributes=""):
    return f'{PLAIN}<subProcess id="l" triggeredByEvent="true" {attributes}>{inside}</subProcess>'


FIRST, SECOND = catch(SIGNAL, "a"), catch(SIGNAL, "b")
GUARDED = '<boundaryEvent id="x" attachedToRef="a">(signal)</boundaryEvent> [x e]'


def race(first=FIRST, second=SECOND, flows="[s g a e] [g b e]"):
    nodes = f'<startEvent id="s"/><eventBasedGateway id="g"/>{first}{second}<endEvent id="e"/>'
    return nodes + flows


def linked(out, back, more=""):
    nodes = f'<startEvent id="s"/>{throw(out, "x")}{catch(back, "y")}<endEvent id="e"/>'
    return f"{nodes} [s x] [y e] {more}"


def link(name, inside=""):
    return f'<linkEventDefinition id="{name}" name="{name}">{inside}</linkEventDefinition>'


def conditional(source, target):
    ends = f'sourceRef="{source}" targetRef="{target}"'
    return f'<sequenceFlow id="f" {ends}>{CONDITION}</sequenceFlow>'


FAULTY = [
    (PLAIN + '<task id="t"/>', "error duplicate_id t"),
    (PLAIN.replace('id="t"', ""), "error missing_id p"),
    (PLAIN + "[t nowhere]", "error flow_end t_nowhere"),
    (PLAIN + '<dataObject id="o"/> [o t]', "error flow_end o_t"),
    (PLAIN + '<sequenceFlow id="f" sourceRef="t"/>', "error flow_end f"),
    (
        through(f'<subProcess id="t">{inner()}</subProcess>', "[s o]"),
        "error flow_across_scopes s_o",
    ),
    (PLAIN + "[t s]", "error forbidden_incoming_flow s"),
    (PLAIN + "[e t]", "error forbidden_outgoing_flow e"),
    (boundary(SIGNAL) + "[s b]", "error forbidden_incoming_flow b"),
    (listener(inner(SIGNAL)) + "[l e]", "error forbidden_outgoing_flow l"),
    (through('<receiveTask id="t" instantiate="1"/>'), "error forbidden_incoming_flow t"),
    (through('<task id="t" default="s_t"/>'), "error default_flow t"),
    (through('<task id="t" default="gone"/>'), "error broken_reference t"),
    (PLAIN.replace("[s t e]", "[s t]") + conditional("t", "e"), "warning lone_conditional_flow f"),
    (
        PLAIN + '<sequenceFlow id="f" sourceRef="s" targetRef="e" isImmediate="false"/>',
        "error delayed_flow f",
    ),
    (through('<task id="t"><incoming>t_e</incoming></task>'), "warning stale_flow_list t"),
    ('<task id="t"/><endEvent id="e"/> [t e]', "error no_start_event p"),
    ('<startEvent id="s"/><task id="t"/> [s t]', "warning no_end_event p"),
    (PLAIN + '<task id="u"/>', "warning no_incoming_flow u"),
    (PLAIN + '<parallelGateway id="g"/>', "error no_incoming_flow g"),
    (PLAIN + catch(SIGNAL, "c") + "[c e]", "error no_incoming_flow c"),
    (PLAIN + '<task id="u"/> [t u]', "warning no_outgoing_flow u"),
    (PLAIN.replace('"s"/>', '"s">(error)</startEvent>'), "error trigger_position s"),
    (through(f'<transaction id="t">{inner(SIGNAL)}</transaction>'), "error trigger_position i"),
    (listener(inner("(link)")), "error trigger_position i"),
    (through(catch("(signal)(error)")), "error trigger_position t"),
    (through(throw("(terminate)")), "error trigger_position t"),
    (boundary("(terminate)"), "error trigger_position b"),
    (PLAIN.replace('"e"/>', '"e">(timer)</endEvent>'), "error trigger_position e"),
    (through(catch("")), "error missing_trigger t"),
    (through(catch("<eventDefinitionRef>gone</eventDefinitionRef>")), "error broken_reference t"),
    (through(catch('(signal signalRef="s")')), "error broken_reference t"),
    (listener(inner()), "error missing_trigger i"),
    (listener('<task id="u"/><endEvent id="o"/> [u o]'), "error event_sub_process_start l"),
    (
        listener(inner(SIGNAL) + '<startEvent id="j">(error)</startEvent> [j o]'),
        "error event_sub_process_start l",
    ),
    (boundary("(error)", 'cancelActivity="false"'), "error must_interrupt b"),
    (boundary(SIGNAL).replace('attachedToRef="t"', ""), "error boundary_attachment b"),
    (
        boundary(SIGNAL).replace('attachedToRef="t"', 'attachedToRef="s"'),
        "error broken_reference b",
    ),
    (boundary("(cancel)"), "error cancel_outside_transaction b"),
    (
        through(f'<subProcess id="t">{inner(end="(cancel)")}</subProcess>'),
        "error cancel_outside_transaction o",
    ),
    (through(throw("(escalation)")), "error escalation_code t"),
    (through(throw("(message)")), "warning unnamed_message t"),
    (boundary("(compensate)", beside=""), "error compensation_handler b"),
    (boundary("(compensate)", beside=HANDLER + "[b e]"), "error forbidden_outgoing_flow b"),
    (boundary("(compensate)", beside=HANDLER + "[h e]"), "error forbidden_outgoing_flow h"),
    (
        through(throw("<eventDefinitionRef>mine</eventDefinitionRef>")).replace(
            '"s"/>', '"s">(signal id="mine")</startEvent>'
        ),
        "error shared_event_definition t",
    ),
    (
        f'<startEvent id="s"/>{throw(link("a"))}<endEvent id="e"/> [s t] [s e]',
        "error link_target t",
    ),
    (PLAIN + catch(link("a"), "y") + "[y e]", "warning link_source y"),
    (
        linked('(link name="a")', '(link name="a")', catch('(link name="a")', "z") + "[z e]"),
        "error link_target x",
    ),
    (
        linked(
            link("a", "<target>b</target>"),
            link("b"),
            catch(link("c", "<source>a</source>"), "z") + "[z e]",
        ),
        "error links_disagree x",
    ),
    (through('<exclusiveGateway id="t"/>'), "warning idle_gateway t"),
    (
        through(
            '<parallelGateway id="t" gatewayDirection="Converging"/>', '<endEvent id="z"/> [t z]'
        ),
        "warning gateway_direction t",
    ),
    (through('<parallelGateway id="t"/>', conditional("t", "e")), "warning gateway_condition f"),
    (race(flows="[s g a e] [b e]" + conditional("g", "b")), "error gateway_condition f"),
    (race(second="", flows="[s g a e]"), "error event_gateway_branches g"),
    (race('<userTask id="a"/>'), "error event_gateway_target g"),
    (race('<receiveTask id="a"/>', catch("(message)", "b")), "error event_gateway_mixture g"),
    (
        race('<receiveTask id="a"/>' + GUARDED),
        "error event_gateway_boundary x",
    ),
    (race() + "[s a]", "error event_gateway_shared_target a"),
]

SOUND = [
    PLAIN,
    '<task id="a"/><task id="b"/>',
    '<receiveTask id="r" instantiate="true"/><endEvent id="e"/> [r e]',
    race(),
    race('<receiveTask id="a"/>'),
    '<eventBasedGateway id="g" instantiate="true"/><receiveTask id="a" instantiate="true"/>'
    '<receiveTask id="b"/><endEvent id="e"/> [g a e] [g b e]',
    listener(inner("(timer)")),
    linked('(link name="a")', '(link name="a")'),
    linked(link("a", "<target>b</target>"), link("b")),
    linked(link("a"), link("b", "<source>a</source>")),
    boundary("(compensate)", beside=HANDLER),
    boundary("(cancel)", host=f'<transaction id="t">{inner(end="(cancel)")}</transaction>'),
    through(f'<adHocSubProcess id="t"><task id="a"/>{catch(SIGNAL, "c")}</adHocSubProcess>'),
    through('<task id="t"><extensionElements><task id="t"/></extensionElements></task>'),
]


@pytest.mark.parametrize(("body", "expected"), FAULTY, ids=[it for _, it in FAULTY])
def test_one_fault_gets_one_problem(body, expected):
    assert report(sketch(body)) == [expected]


@pytest.mark.parametrize("body", SOUND, ids=range(len(SOUND)))
def test_what_the_standard_allows_gets_none(body):
    assert report(sketch(body)) == []


def test_a_definition_by_reference_counts_as_one_inside():
    body = through(throw("<eventDefinitionRef>tns:shared</eventDefinitionRef>"))
    assert report(sketch(body, '(timer id="shared")')) == ["error trigger_position t"]


def test_a_link_cannot_leave_its_sub_process():
    inside = f'<subProcess id="t">{inner()}{throw("""(link name="a")""", "x")} [i x]</subProcess>'
    body = through(inside, catch('(link name="a")', "y") + "[y e]")
    assert report(sketch(body)) == ["error link_target x"]


def test_a_flow_between_processes_is_told_to_be_a_message_flow():
    other = f'<process id="q">{inner()}</process>'
    assert report(sketch(PLAIN + "[t o]", other)) == ["error flow_across_scopes t_o"]
