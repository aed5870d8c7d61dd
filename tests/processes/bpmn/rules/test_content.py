"""Each fault of attributes, loops, data and collaborations gets one problem."""

import pytest

from tests.processes.bpmn.rules.sketches import FORMAL, PLAIN, inner, report, sketch, through

TYPES = (
    '<itemDefinition id="text" structureRef="xsd:string"/>'
    '<itemDefinition id="alike" structureRef="String"/>'
    '<itemDefinition id="number" structureRef="xsd:int"/>'
    '<itemDefinition id="texts" structureRef="xsd:string" isCollection="true"/>'
    '<message id="m" itemRef="text"/><signal id="bell" structureRef="text"/>'
    '<interface id="api"><operation id="op"><inMessageRef>m</inMessageRef></operation></interface>'
)
COUNT = f"<loopCardinality {FORMAL}>2</loopCardinality>"
NUMBER = '<dataObject id="n" itemSubjectRef="number"/>'
TIMES = f"<timeDate {FORMAL}>1</timeDate><timeCycle {FORMAL}>2</timeCycle>"
OPERATION = "<operationRef>op</operationRef>"


def node(inside="", attributes="", name="task", beside=""):
    return through(f'<{name} id="t" {attributes}>{inside}</{name}>', beside)


def takes(item="text", name="in", more="", attributes=""):
    data = f'<dataInput id="{name}" itemSubjectRef="{item}" {attributes}/>'
    members = f'<inputSet id="{name}s"><dataInputRefs>{name}</dataInputRefs></inputSet>'
    return f"<ioSpecification>{data}{members}{more}</ioSpecification>"


def fill(*sources, more="", target="in"):
    inside = "".join(f"<sourceRef>{source}</sourceRef>" for source in sources)
    inside += f"<targetRef>{target}</targetRef>{more}"
    return f"<dataInputAssociation>{inside}</dataInputAssociation>"


def each(inside=COUNT, attributes=""):
    name = "multiInstanceLoopCharacteristics"
    return f"<{name} {attributes}>{inside}</{name}>"


def over(item):
    inside = f'<loopDataInputRef>in</loopDataInputRef><inputDataItem itemSubjectRef="{item}"/>'
    return node(takes("texts", attributes='isCollection="true"') + each(inside))


def sends(definitions, item="text"):
    data = f'<dataInput id="in" itemSubjectRef="{item}"/>'
    members = "<inputSet><dataInputRefs>in</dataInputRefs></inputSet>"
    return node(data + members + definitions, name="intermediateThrowEvent")


def calls(inside="", called="q"):
    return node(inside, f'calledElement="{called}"', "callActivity")


def pools(inside):
    participants = '<participant id="we" processRef="p"/><participant id="they"/>'
    return f'<collaboration id="c">{participants}{inside}</collaboration>'


def message(source, target):
    return pools(f'<messageFlow id="mf" sourceRef="{source}" targetRef="{target}"/>')


def offers(inside):
    interface = "<supportedInterfaceRef>api</supportedInterfaceRef>"
    return f'<globalTask id="g">{interface}{inside}</globalTask>'


CALLED = f'<globalTask id="q">{takes(name="its")}</globalTask>'

FAULTY = [
    (PLAIN, '<dataObject id="o"/>', "error misplaced_element o"),
    (PLAIN + '<choreographyTask id="x"/>', "", "error choreography_in_process x"),
    (node(each(COUNT * 2)), "", "error repeated_element t"),
    (node("<standardLoopCharacteristics/>" + each()), "", "error two_loop_markers t"),
    (node(each(attributes='isSequential="yes"')), "", "error attribute_value t"),
    (node('<documentation textFormat="plain">x</documentation>'), "", "warning text_format t"),
    (node("<script>x = 1</script>", name="scriptTask"), "", "warning script_format t"),
    (node(each(COUNT.replace(">2", ' language="%%">2'))), "", "error language_uri t"),
    (node(each(f"{COUNT}<completionCondition {FORMAL}/>")), "", "error empty_expression t"),
    (node(inner(), 'method="no way"', "transaction"), "", "error transaction_method t"),
    (node(each(COUNT.replace(FORMAL, ""))), "", "warning informal_expression t"),
    (
        node(takes() + fill("n", more="<transformation/>"), beside=NUMBER),
        "",
        "error empty_expression t",
    ),
    (
        node(
            f"<timerEventDefinition>{TIMES}</timerEventDefinition>",
            name="intermediateCatchEvent",
        ),
        "",
        "error timer_values t",
    ),
    (
        node('(message messageRef="m")', name="intermediateCatchEvent"),
        "",
        "warning message_operation t",
    ),
    (
        node(
            f"<messageEventDefinition>{OPERATION}</messageEventDefinition>",
            name="intermediateCatchEvent",
        ),
        "",
        "error unnamed_message t",
    ),
    (
        PLAIN,
        '<process id="q" processType="Public" isExecutable="true"/>',
        "error public_executable q",
    ),
    (node(attributes='startQuantity="0"'), "", "error token_quantity t"),
    (node(attributes='completionQuantity="many"'), "", "error token_quantity t"),
    (node('<standardLoopCharacteristics loopMaximum="-1"/>'), "", "error loop_count t"),
    (node(each(COUNT.replace(">2", ">${-2}"))), "", "error loop_count t"),
    (node(each("<loopDataInputRef>texts</loopDataInputRef>")), "", "error loop_data t"),
    (node(each(attributes='behavior="One"')), "", "warning loop_behavior t"),
    (over("number"), "", "error loop_item_type t"),
    (over("texts"), "", "error loop_item_type t"),
    (node("<performer><resourceParameterBinding/></performer>"), "", "error performer_resource t"),
    (node(name="adHocSubProcess"), "", "error ad_hoc_content t"),
    (calls(), f'<process id="q">{inner("(signal)")}</process>', "error called_process_start t"),
    (calls(called="m"), "", "error called_element t"),
    (calls(), CALLED, "error call_data t"),
    (calls(takes("number")), CALLED, "error call_data t"),
    (PLAIN, offers(""), "warning unbound_interface g"),
    (
        PLAIN,
        offers(takes("number") + '<ioBinding operationRef="op" inputDataRef="ins"/>'),
        "warning binding_type g",
    ),
    (PLAIN + '<dataObject id="o" itemSubjectRef="texts"/>', "", "warning collection_flag o"),
    (PLAIN + '<dataObject id="o"><dataState/></dataObject>', "", "warning data_object_parts o"),
    (node(takes() + inner(), name="subProcess"), "", "error sub_process_data t"),
    (node(takes(more='<dataOutput id="out"/>')), "", "warning set_membership t"),
    (
        node(takes(more="<inputSet><optionalInputRefs>in</optionalInputRefs></inputSet>")),
        "",
        "error set_subsets t",
    ),
    (
        node(takes(more="<outputSet><inputSetRefs>ins</inputSetRefs></outputSet>")),
        "",
        "warning set_pairs t",
    ),
    (node(takes("number") + fill("n", "n"), beside=NUMBER), "", "error association_sources t"),
    (node(takes() + fill()), "", "error association_sources t"),
    (node(takes() + fill("n"), beside=NUMBER), "", "error association_type t"),
    (takes("number") + node(fill("n"), beside=NUMBER), "", "error process_data_direction t"),
    (
        node(takes("number") + fill("n")),
        f'<process id="q">{NUMBER}</process>',
        "warning data_out_of_reach t",
    ),
    (
        node(takes(more="<inputSet/>"), 'messageRef="m"', "sendTask"),
        "",
        "error message_task_shape t",
    ),
    (node(takes("number"), 'operationRef="op"', "serviceTask"), "", "error message_task_type t"),
    (sends('(signal signalRef="bell")', "number"), "", "error event_data t"),
    (sends("(signal)(signal)"), "", "error event_data t"),
    (PLAIN, '<import importType="urn:BPMN" location="b.bpmn"/>', "warning unread_import d"),
    (PLAIN, message("t", "gone"), "warning message_flow_end mf"),
    (PLAIN, message("t", "we"), "warning message_flow_in_pool mf"),
    (PLAIN, message("they", "e"), "warning message_flow_event mf"),
    (
        PLAIN,
        pools('<participant id="x"><participantMultiplicity maximum="0"/></participant>'),
        "warning participant_multiplicity x",
    ),
    (
        PLAIN,
        '<choreography id="x"><choreographyRef>x</choreographyRef></choreography>',
        "warning choreography_reference x",
    ),
    (
        PLAIN,
        pools("<choreographyRef>x</choreographyRef>") + '<choreography id="x" isClosed="true"/>',
        "warning choreography_closed c",
    ),
    (
        PLAIN,
        '<globalConversation id="x"><group/></globalConversation>',
        "warning global_conversation_content x",
    ),
]

SOUND = [
    (node(takes("alike"), 'messageRef="m"', "sendTask"), ""),
    (node(takes() + fill("n", more="<transformation>x</transformation>"), beside=NUMBER), ""),
    (
        node(
            "<dataOutputAssociation><targetRef>n</targetRef></dataOutputAssociation>", beside=NUMBER
        ),
        "",
    ),
    (node(each("<loopDataInputRef>orders</loopDataInputRef>")), ""),
    (node(each(COUNT.replace(">2", ' language="feel">2 - 1'))), ""),
    (node("<script>1</script>", 'scriptFormat="FEEL"', "scriptTask"), ""),
    (over("text"), ""),
    (calls(takes("alike")), CALLED),
    (calls(called="elsewhere"), ""),
    (sends('(compensate)(signal signalRef="bell")'), ""),
    (PLAIN, message("t", "they")),
]


@pytest.mark.parametrize(("body", "around", "expected"), FAULTY, ids=[it[2] for it in FAULTY])
def test_one_fault_gets_one_problem(body, around, expected):
    assert report(sketch(body, TYPES + around)) == [expected]


@pytest.mark.parametrize(("body", "around"), SOUND, ids=range(len(SOUND)))
def test_what_the_standard_allows_gets_none(body, around):
    assert report(sketch(body, TYPES + around)) == []
