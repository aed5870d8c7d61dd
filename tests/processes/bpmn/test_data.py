"""Mappings and loops, judged by what a run of the file does."""

import pytest

import perdure
from tests.processes.bpmn.files import chain, definitions, extensions, formal, process


@pytest.fixture
def run(tmp_path):
    async def run(*parts, given=None, **handlers):
        path = tmp_path / "test.bpmn"
        path.write_text(definitions(*parts), encoding="utf-8")
        workflow = perdure.load(path, "p", handlers, on_failure="fail")
        async with perdure.Runtime(tmp_path / "test.db", workflows=[workflow]) as runtime:
            return await (await runtime.start(workflow, given or {})).result()

    return run


def task(*inside, name="a"):
    return f'<serviceTask id="{name}">{"".join(inside)}</serviceTask>'


def association(direction, source, target, inside=""):
    ends = f"<sourceRef>{source}</sourceRef><targetRef>{target}</targetRef>"
    return f"<data{direction}Association>{ends}{inside}</data{direction}Association>"


def specification(taken, given):
    return (
        f'<ioSpecification><dataInput id="in" name="{taken}"/><dataOutput id="out" name="{given}"/>'
        "<inputSet><dataInputRefs>in</dataInputRefs></inputSet>"
        "<outputSet><dataOutputRefs>out</dataOutputRefs></outputSet></ioSpecification>"
    )


OBJECTS = '<dataObject id="o1" name="order"/><dataObject id="o2" name="bill"/>'
COPYING = specification("x", "y") + association("Input", "o1", "in")
CHILD = process(chain(task(name="inner"), start="s", end="e"), name="child")


def inner(job):
    return {"seen": sorted(job.variables), "x": "changed"}


async def test_associations_copy_data_in_and_out(run):
    element = task(COPYING, association("Output", "out", "o2", formal("transformation", "y + 1")))
    result = await run(
        process(OBJECTS, chain(element)),
        given={"order": 4},
        a=lambda job: {"y": job.variables["x"]},
    )
    assert result == {"order": 4, "bill": 5}


async def test_data_that_is_not_set_hides_and_breaks_nothing(run):
    element = task(COPYING, association("Output", "out", "o2"))
    result = await run(
        process(OBJECTS, chain(element)),
        given={"x": 1, "bill": 2},
        a=lambda job: {"seen": job.variables["x"]},
    )
    assert result == {"x": 1, "bill": 2, "seen": 1}


async def test_an_assignment_sets_a_part_of_its_target(run):
    parts = formal("from", "y") + formal("to", "getDataObject('bill')/total")
    element = task(COPYING, association("Output", "out", "o2", f"<assignment>{parts}</assignment>"))
    result = await run(
        process(OBJECTS, chain(element)), given={"bill": {"to": "Ada"}}, a=lambda job: {"y": 3}
    )
    assert result == {"bill": {"to": "Ada", "total": 3}}


async def test_the_data_objects_of_a_sub_process_stay_inside_it(run):
    inside = OBJECTS + chain(task(), start="s", end="e")
    elements = chain(f'<subProcess id="sub">{inside}</subProcess>')
    assert await run(process(elements), a=lambda job: {"bill": 1, "z": 2}) == {"z": 2}


async def test_a_standard_multi_instance_goes_from_one_data_object_to_another(run):
    loop = (
        "<multiInstanceLoopCharacteristics><loopDataInputRef>in</loopDataInputRef>"
        '<loopDataOutputRef>out</loopDataOutputRef><inputDataItem id="_1" name="line"/>'
        '<outputDataItem id="price" name="its price"/></multiInstanceLoopCharacteristics>'
    )
    result = await run(
        process(OBJECTS, chain(task(COPYING, association("Output", "out", "o2"), loop))),
        given={"order": [1, 2]},
        a=lambda job: {"price": job.variables["line"] * 10},
    )
    assert result == {"order": [1, 2], "bill": [10, 20]}


async def test_a_zeebe_output_element_sees_what_the_item_kept_to_itself(run):
    mapping = '<zeebe:ioMapping><zeebe:input source="=0" target="twice"/></zeebe:ioMapping>'
    each = extensions(
        '<zeebe:loopCharacteristics inputCollection="=ns" inputElement="n" '
        'outputCollection="all" outputElement="=[loopCounter, twice]"/>'
    )
    loop = f"<multiInstanceLoopCharacteristics>{each}</multiInstanceLoopCharacteristics>"
    result = await run(
        process(chain(task(extensions(mapping), loop))),
        given={"ns": [5, 6]},
        a=lambda job: {"twice": job.variables["n"] * 2},
    )
    assert result == {"ns": [5, 6], "all": [[1, 10], [2, 12]]}


async def test_camunda_counts_items_from_0(run):
    loop = '<multiInstanceLoopCharacteristics camunda:collection="ns" camunda:elementVariable="n"/>'
    result = await run(
        process(chain(task(loop))),
        given={"ns": ["x", "y"]},
        a=lambda job: {job.variables["n"]: job.variables["loopCounter"]},
    )
    assert result == {"ns": ["x", "y"], "x": 0, "y": 1}


async def test_only_zeebe_outputs_leave_a_task_that_has_them(run):
    mapping = (
        '<zeebe:ioMapping><zeebe:input source="plain" target="p.q"/>'
        '<zeebe:output source="=[p.q, r]" target="order.result"/></zeebe:ioMapping>'
    )
    result = await run(
        process(chain(task(extensions(mapping)))),
        given={"order": {"id": 1}},
        a=lambda job: {"r": 2},
    )
    assert result == {"order": {"id": 1, "result": ["plain", 2]}}


async def test_camunda_parameters_may_be_text_lists_and_maps(run):
    mapping = """<camunda:inputOutput>
      <camunda:outputParameter name="text">Hi ${who}</camunda:outputParameter>
      <camunda:outputParameter name="map"><camunda:map>
        <camunda:entry key="k">Hi ${who}</camunda:entry>
        <camunda:entry key="list"><camunda:list>
          <camunda:value>"1"</camunda:value><camunda:value>${who}</camunda:value>
          <camunda:map><camunda:entry key="n">${1 + 1}</camunda:entry></camunda:map>
        </camunda:list></camunda:entry>
      </camunda:map></camunda:outputParameter>
    </camunda:inputOutput>"""
    result = await run(process(chain(task(extensions(mapping)))), a=lambda job: {"who": "Ada"})
    assert result["text"] == "Hi Ada"
    assert result["map"] == {"k": "Hi Ada", "list": ['"1"', "Ada", {"n": 2}]}


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ("", {"x": "changed", "seen": ["x", "y"]}),
        ('<camunda:in source="y" target="z"/>', {}),
        ('<camunda:in variables="all"/><camunda:out source="seen" target="z"/>', {"z": ["x", "y"]}),
        (
            '<camunda:in source="x" target="x"/><camunda:out variables="all"/>',
            {"x": "changed", "seen": ["x"]},
        ),
        ('<zeebe:calledElement processId="child" propagateAllChildVariables="false"/>', {}),
        (
            '<zeebe:calledElement processId="child" propagateAllParentVariables="false"/>',
            {"x": "changed", "seen": []},
        ),
    ],
    ids=range(6),
)
async def test_a_call_passes_what_its_extensions_say(run, stated, expected):
    call = f'<callActivity id="a" calledElement="tns:child">{extensions(stated)}</callActivity>'
    given = {"x": 1, "y": 2}
    assert await run(process(chain(call)), CHILD, given=given, inner=inner) == given | expected


async def test_spiff_scripts_run_before_and_after_their_task(run):
    scripts = extensions(
        "<spiff:preScript>n = 1</spiff:preScript><spiff:postScript>n = n * 10</spiff:postScript>"
    )
    result = await run(process(chain(task(scripts))), a=lambda job: {"n": job.variables["n"] + 1})
    assert result == {"n": 20}


async def test_an_expression_task_keeps_its_value(run):
    element = '<serviceTask id="a" camunda:expression="${n * 2}" camunda:resultVariable="m"/>'
    assert await run(process(chain(element)), given={"n": 2}) == {"n": 2, "m": 4}


async def test_camundas_items_see_how_many_there_are(run):
    label = "${nrOfCompletedInstances}+${nrOfActiveInstances} of ${nrOfInstances}"
    mapping = f'<camunda:inputParameter name="label">{label}</camunda:inputParameter>'
    loop = '<multiInstanceLoopCharacteristics isSequential="true" camunda:collection="ns"/>'
    element = task(extensions(f"<camunda:inputOutput>{mapping}</camunda:inputOutput>"), loop)
    result = await run(
        process(chain(element)), given={"ns": [7, 8]}, a=lambda job: {job.variables["label"]: 1}
    )
    assert result == {"ns": [7, 8], "0+1 of 2": 1, "1+1 of 2": 1}


def until(condition, *inside):
    each = extensions(
        '<zeebe:loopCharacteristics inputCollection="=ns" inputElement="n" '
        'outputCollection="all" outputElement="=n"/>'
    )
    stated = each + formal("completionCondition", condition)
    tag = "multiInstanceLoopCharacteristics"
    return process(chain(task(*inside, f'<{tag} isSequential="true">{stated}</{tag}>')))


async def test_a_completion_condition_sees_the_inputs_of_its_item(run):
    mapping = '<zeebe:ioMapping><zeebe:input source="=n * 10" target="cost"/></zeebe:ioMapping>'
    looping = until("= cost >= 20", extensions(mapping))
    result = await run(looping, given={"ns": [1, 2, 3]}, a=lambda job: None)
    assert result == {"ns": [1, 2, 3], "all": [1, 2, None]}


async def test_a_completion_condition_sees_the_outputs_so_far(run):
    looping = until("= count(all[item != null]) = 2")
    result = await run(looping, given={"ns": [1, 2, 3]}, a=lambda job: None)
    assert result["all"] == [1, 2, None]


@pytest.mark.parametrize("given", [{"businessKey": "A-17"}, {}])
async def test_a_call_passes_the_business_key_if_there_is_one(run, given):
    stated = extensions(
        '<camunda:in businessKey="#{execution.processBusinessKey}"/>',
        '<camunda:out source="seen" target="seen"/>',
    )
    call = f'<callActivity id="a" calledElement="child">{stated}</callActivity>'
    result = await run(
        process(chain(call)), CHILD, given=given, inner=lambda job: {"seen": dict(job.variables)}
    )
    assert result == given | {"seen": given}


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ('<camunda:out source="x" target="z"/>', {"z": "changed"}),
        ('<camunda:out sourceExpression="${never}" target="z"/>', {}),
        ('<camunda:out variables="all"/>', {"x": "changed", "seen": []}),
        ('<zeebe:calledElement processId="child"/>', {}),
    ],
    ids=range(4),
)
async def test_camundas_out_mappings_apply_when_the_child_throws_an_error(run, stated, expected):
    error = '<errorEventDefinition errorRef="error"/>'
    thrower = chain(task(name="inner"), start="s", end="e").replace(
        '<endEvent id="e"/>', f'<endEvent id="e">{error}</endEvent>'
    )
    call = f'<callActivity id="a" calledElement="child">{extensions(stated)}</callActivity>'
    caught = f'<boundaryEvent id="b" attachedToRef="a">{error}</boundaryEvent>'
    parts = process(chain(call), caught), process(thrower, name="child")
    assert await run(*parts, '<error id="error" errorCode="X"/>', inner=inner) == expected


@pytest.mark.parametrize("direction", ["in", "out"])
async def test_a_calls_mappings_do_not_read_each_other(run, direction):
    swap = "".join(f'<camunda:{direction} source="{a}" target="{b}"/>' for a, b in ("xy", "yx"))
    other = f'<camunda:{"in" if direction == "out" else "out"} variables="all"/>'
    call = f'<callActivity id="a" calledElement="child">{extensions(swap, other)}</callActivity>'
    result = await run(process(chain(call)), CHILD, given={"x": 1, "y": 2}, inner=lambda job: None)
    assert result == {"x": 2, "y": 1}
