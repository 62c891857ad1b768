"""A diagram shows every flow, and draws nothing over anything else."""

from itertools import combinations, pairwise
from xml.etree import ElementTree

import pytest
from support.generated_specs import generated

import epiloom
from epiloom.compiler.diagram import dot, mermaid, svg
from epiloom.compiler.diagram.chart import chart
from epiloom.compiler.diagram.geometry import Rectangle, place

SVG = "{http://www.w3.org/2000/svg}"
EVERY_KIND = r"""
model "A <b> & c \"
time 0 to 9 days
strata age = "<script>", "a\|b"
state S, H, W, end, T by age  # </title> & more
group alive = S, H, W
resource beds = 5 people held by H
flow birth: outside -> S[age = "<script>"] rate 1 person / day
flow fall: S -> split(H: 50%, end: rest) rate 1 / day needs beds else W
flow tally: copy fall -> T prob 1
flow death: alive -> outside rate 1 / year
flow ageing: alive[age = "<script>"] -> alive[age = "a\|b"] rate 1 / year
"""


@pytest.fixture(scope="module")
def spec():
    return epiloom.loads(EVERY_KIND).spec


def test_each_kind_of_flow_has_its_arrow(spec):
    shown = chart(spec)
    assert [(a.source.name, a.target.name, a.kind, a.lines[0].text) for a in shown.arrows] == [
        ("outside", "S", "move", "birth"),
        ("S", "H", "move", "fall"),
        ("S", "end", "move", "fall"),
        ("S", "W", "overflow", "fall"),
        ("S", "T", "copy", "tally"),
        ("alive", "outside", "move", "death"),
    ]
    (group,) = (box for box in shown.boxes if box.kind == "group")
    assert [line.text for line in group.self_loops] == ["↻ ageing", r"age: <script> → a\|b"]


def test_a_specs_text_is_never_read_as_markup(spec):
    root = ElementTree.fromstring(svg(spec))
    tags = {element.tag.removeprefix(SVG) for element in root.iter()}
    assert tags == {"svg", "g", "title", "rect", "path", "polygon", "text"}
    assert root.get("aria-label") == "Flow diagram: A <b> & c \\"
    assert "age → <script>" in [element.text for element in root.iter(f"{SVG}text")]
    assert dot(spec).startswith(r'digraph "A <b> &amp; c \\" {')
    assert '    "S" -> "T" [label="tally\\ncopy of fall", color="#7a4fa0", style=dashed]' in dot(spec)
    assert "age: #60;script#62; → a#92;#124;b" in mermaid(spec)


def test_mermaid_of_a_small_model():
    assert mermaid(epiloom.load("sir").spec).splitlines() == [
        "flowchart TB",
        '    n0("S")',
        '    n1("I")',
        '    n2("R")',
        '    n0 -->|"infection"| n1',
        '    n1 -->|"recovery"| n2',
    ]


def test_a_spec_without_states_says_so():
    assert "no states" in svg(epiloom.loads("output x = 1").spec)


def overlap(a, b, slack=0.5):  # half a pixel, since neighbours may touch
    return min(a.x + a.width - b.x, b.x + b.width - a.x, a.y + a.height - b.y, b.y + b.height - a.y) > slack


def assert_legible(spec):
    shown, frames, runs = chart(spec), [], []
    for part in place(shown):
        dx, dy = part.corner
        frames += [
            Rectangle(r.x + dx, r.y + dy, r.width, r.height)
            for r in [*part.boxes.values(), *part.labels.values()]
        ]
        for arrow, bends in part.bends.items():
            points = [point for bend in bends for point in bend]
            for (x0, y0), (x1, y1) in pairwise(points):
                runs.append(Rectangle(min(x0, x1) + dx, min(y0, y1) + dy, abs(x1 - x0), abs(y1 - y0)))
            for box, (x, y) in ((arrow.source, points[0]), (arrow.target, points[-1])):
                assert overlap(part.boxes[box], Rectangle(x - 1, y - 1, 2, 2)), "an arrow misses its box"
    assert not any(overlap(a, b) for a, b in combinations(frames, 2))
    assert not any(overlap(frame, run) for frame in frames for run in runs)
    texts = " ".join(line.text for each in shown.arrows for line in each.lines).split()
    texts += " ".join(line.text for box in shown.boxes for line in box.lines + box.self_loops).split()
    assert {*spec.flows, *spec.states} <= set(texts)


@pytest.mark.parametrize("name", ["ceacov", "sindh", "ncem_v3", "ncem_v7", "two_strains", "vector_borne"])
def test_bundled_specs_are_legible(name):
    assert_legible(epiloom.load(name).spec)


@pytest.mark.parametrize("seed", range(20))
def test_generated_specs_are_legible(seed, tmp_path):
    assert_legible(generated(seed, tmp_path))


def test_the_picture_is_the_same_each_time():
    assert svg(epiloom.load("sindh").spec) == svg(epiloom.load("sindh").spec)


def test_only_the_branches_that_need_room_say_so():
    text = "time 0 to 1 day\nstate A, B, C\nresource beds = 1 person held by B\n"
    spec = epiloom.loads(text + "flow f: A -> split(B: 0.5, C: rest) rate 1 / day needs beds").spec
    said = {arrow.target.name: [line.text for line in arrow.lines] for arrow in chart(spec).arrows}
    assert said == {"B": ["f", "needs beds"], "C": ["f"]}
