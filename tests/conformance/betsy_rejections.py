"""betsy's invalid BPMN files: each must get a problem that names the fault that it was made for.

Many of them have other faults as well, so any problem at all would prove little. `FAULTS` gives,
for each of betsy's constraints, the rule of ours that must report it and words that the message
must have. That table is model-made, from the corpus's one-line account of each file.
"""

import json
import re
from pathlib import Path

from perdure.processes.bpmn import rules
from perdure.processes.bpmn.document import Document
from perdure.processes.reading import as_sentence, problems_of, read_file
from tests.conformance.score import Score

PART = "betsy"
READER = ""
"""In place of a rule, for what is found while the file is translated."""

FAULTS = {
    "002": ("duplicate_id", "duplicate id"),
    "003": ("missing_id", "has no id"),
    "004": ("text_format", "documentation is not a MIME type"),
    "006": ("flow_end", "ends at .* an artifact"),
    "007": ("flow_end", "starts at .* an artifact"),
    "008": ("message_flow_end", "ends at .* an artifact"),
    "009": ("message_flow_end", "starts at .* an artifact"),
    "010": ("text_format", "text annotation is not a MIME type"),
    "011": ("escalation_code", "no escalationCode"),
    "012": ("informal_expression", "not marked as a formal"),
    "013": ("empty_expression", "empty body"),
    "014": ("language_uri", "not a valid URI"),
    "017": ("gateway_direction", "is Converging"),
    "018": ("gateway_direction", "is Diverging"),
    "019": ("gateway_direction", "is Mixed"),
    "020 077 081 083": ("collection_flag", "isCollection .* disagrees"),
    "021": ("forbidden_outgoing_flow", "leaves this event sub-process"),
    "022 057": ("forbidden_incoming_flow", "enters this event sub-process"),
    "023": ("stale_flow_list", "which does not exist"),
    "024": ("delayed_flow", "isImmediate"),
    "025": ("lone_conditional_flow", "only flow .* is conditional"),
    "026": ("default_flow", "does not leave it"),
    "027": ("choreography_reference", "refers to a choreography"),
    "028": ("flow_across_scopes", "one pool's process into another"),
    "029": ("participant_multiplicity", "minimum .* negative"),
    "030": ("participant_multiplicity", "maximum .* below"),
    "031": ("message_flow_in_pool", "same pool"),
    "032": ("global_conversation_content", "cannot contain"),
    "033": ("choreography_closed", "disagree on isClosed"),
    "035": ("public_executable", "public"),
    "036": ("choreography_in_process", "a process cannot contain"),
    "037": ("token_quantity", "startQuantity"),
    "038": ("token_quantity", "completionQuantity"),
    "039": ("performer_resource", "both a resourceRef"),
    "040": ("performer_resource", "no resource"),
    "041 054": ("two_loop_markers", "standard loop"),
    "042": ("message_task_shape", "no input set"),
    "043": ("message_task_shape", "service task .* only one output set"),
    "044 048": ("message_task_type", "data input .* the message"),
    "045 052": ("message_task_type", "data output .* the message"),
    "046": ("message_task_shape", "send task .* only one input set"),
    "047": ("message_task_shape", "send task .* only one data input"),
    "049": ("forbidden_incoming_flow", "instantiating receive task"),
    "050": ("message_task_shape", "receive task .* only one output set"),
    "051": ("message_task_shape", "receive task .* only one data output"),
    "053": ("script_format", "no scriptFormat"),
    "056": ("choreography_in_process", "(sub-process|transaction) cannot contain"),
    "058": ("event_sub_process_start", "no start event"),
    "059": ("trigger_position", "of an event sub-process cannot have"),
    "060": ("transaction_method", "neither a keyword"),
    "061": ("ad_hoc_content", "no activity"),
    "062": ("ad_hoc_content|choreography_in_process", "ad-hoc sub-process cannot contain"),
    "063": ("call_data", "do not match"),
    "064": ("unbound_interface", "no ioBinding"),
    "065": ("binding_type", "another type"),
    "067": (READER, "multi-instance.*collection.*loopCardinality"),
    "068": ("loop_data", "loopDataInputRef"),
    "069": ("loop_item_type", "outputDataItem"),
    "070": ("loop_item_type", "inputDataItem"),
    "078": ("misplaced_element", "property lies directly under"),
    "079": ("sub_process_data", "ioSpecification"),
    "080": ("process_data_direction", "writes to the data input"),
    "082": ("process_data_direction", "reads the data output"),
    "084": ("set_membership", "no input set"),
    "085": ("set_subsets", "optionalInputRefs"),
    "086": ("set_subsets", "whileExecutingInputRefs"),
    "087": ("set_pairs", "does not name it back"),
    "088": ("set_membership", "no output set"),
    "089": ("set_subsets", "optionalOutputRefs"),
    "090": ("set_subsets", "whileExecutingOutputRefs"),
    "091": ("association_type", "different types"),
    "092": ("association_sources", "sources and no transformation"),
    "093": ("event_data", "one for each definition"),
    "094": ("event_data", "has the type"),
    "095": ("shared_event_definition", "nested in"),
    "096": ("forbidden_incoming_flow", "enters this start event"),
    "097": ("no_start_event", "no start event"),
    "098": ("trigger_position", "top-level process cannot have"),
    "099": ("called_process_start", "none start event"),
    "100": ("trigger_position", "ordinary sub-process cannot have"),
    "103": ("message_flow_event", "ends at the start event .* no message"),
    "104": ("forbidden_outgoing_flow", "leaves this end event"),
    "105": ("no_end_event", "no end event"),
    "106": ("cancel_outside_transaction", "cancel end event"),
    "109": ("message_flow_event", "starts at the end event .* no message"),
    "110": ("trigger_position|missing_trigger|must_interrupt", "boundary event (cannot|needs)"),
    "111 120": ("cancel_outside_transaction", "cancel boundary event"),
    "112": ("forbidden_incoming_flow", "enters this boundary event"),
    "113": ("no_outgoing_flow", "leaves this boundary event"),
    "114": ("forbidden_outgoing_flow", "leaves this compensation boundary event"),
    "115": ("no_incoming_flow", "enters this intermediate"),
    "116": ("no_outgoing_flow", "leaves this intermediate"),
    "117": ("forbidden_incoming_flow|forbidden_outgoing_flow", "this link"),
    "118": ("links_disagree", "does not list it as a source"),
    "119": ("message_flow_event", "intermediate .* can only"),
    "121": ("trigger_position", "top-level process cannot have a compensation"),
    "122": ("trigger_position", "catch event cannot have a compensation"),
    "123": (f"{READER}|informal_expression", "conditional event.* no condition|not marked as a"),
    "124": ("link_source", "no source"),
    "125": ("link_target", "no target"),
    "126": ("link_target", "crosses the border"),
    "127": ("unnamed_message", "no message"),
    "128": ("message_operation", "no operation"),
    "129": ("missing_trigger", "of an event sub-process needs a trigger"),
    "130": ("missing_trigger", "boundary event needs a trigger"),
    "131": ("timer_values", "at once"),
    "132": (READER, "timeDate"),
    "133": (READER, "timeCycle"),
    "134": (READER, "timeDuration"),
    "135": ("idle_gateway|no_incoming_flow", "neither splits nor joins"),
    "136": ("event_gateway_branches", "only one outgoing"),
    "137": ("gateway_condition", "leaves an event-based gateway"),
    "138": ("event_gateway_target", "cannot wait for"),
    "139": ("event_gateway_mixture", "both to a message event"),
    "140": ("event_gateway_boundary", "attached to the receive task"),
    "141": ("event_gateway_shared_target", "no other incoming"),
    "142": ("forbidden_incoming_flow", "instantiating event-based gateway"),
    "143": ("compensation_handler", "no handler"),
    "144": ("compensation_handler", "not marked"),
    "145": ("script_format", "MIME type"),
    "146": ("trigger_position", "an end event cannot have"),
    "148": ("trigger_position|missing_trigger", "intermediate catch event (cannot|needs)"),
    "149": ("trigger_position", "intermediate throw event cannot have"),
    "150": ("no_incoming_flow", "no sequence flow enters"),
    "151": ("no_outgoing_flow", "no sequence flow leaves"),
    "152": ("flow_across_scopes", "border of a sub-process"),
    "REF": ("broken_reference", "wrong type"),
}
_BY_CONSTRAINT = {one: fault for several, fault in FAULTS.items() for one in several.split()}


def score(path: Path) -> list[Score]:
    cases = json.loads((path / "expected_rejections.json").read_text(encoding="utf-8"))

    def tally(label, wanted, bar_percent=0):
        chosen = {name: case for name, case in cases.items() if wanted(case)}
        failures = (failure(path, name, case) for name, case in chosen.items())
        return Score(label, len(chosen), list(filter(None, failures)), bar_percent)

    # The rest are allowed by the standard, or not clearly forbidden, so silence is right too.
    return [
        tally("reject", lambda case: case["outcome"] == "reject", 90),
        tally("warn", lambda case: case.get("flag") == "common"),
    ]


def failure(path: Path, name: str, case) -> str | None:
    wanted = "error" if case["outcome"] == "reject" and not case.get("inert") else "warning"
    named = naming(path / name, case["rule"])
    if any(it.severity == wanted and it.line and it.element for it in named):
        return None
    return f"{name}: no {wanted} says: {case['why']}"


def naming(file: Path, constraint: str):
    """The problems that name a breach of this constraint."""
    names, words = _BY_CONSTRAINT.get(re.sub(r"^EXT|_.*", "", constraint), ("?", ""))
    found = rules.findings(Document(file.read_bytes()))
    rule_of = {as_sentence(problem.message): rule for rule, problem in found}
    return [
        problem
        for problem in problems_of(read_file(file))
        if rule_of.get(problem.message, READER) in names.split("|")
        and re.search(words, problem.message, re.IGNORECASE)
    ]
