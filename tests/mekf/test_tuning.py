"""The tuning table is whole, and says where each value comes from."""

import ast
import re
from typing import get_type_hints

from rtattitude.mekf import tuning
from tests.support.data import ROOT

TABLE = ROOT / "rtattitude/mekf/tuning.py"
SOURCES = [path for path in (ROOT / "rtattitude").rglob("*.py") if path != TABLE]


def test_each_constant_has_a_unit_and_a_source_and_is_used():
    hints, lines = get_type_hints(tuning, include_extras=True), TABLE.read_text().splitlines()
    assert set(hints) == {name for name in vars(tuning) if name.isupper() and name[0] != "_"}
    used = set(re.findall(r"\btuning\.([A-Z]\w+)", "".join(map(type(TABLE).read_text, SOURCES))))
    assert used == set(hints)
    for node in ast.parse(TABLE.read_text()).body:
        if isinstance(node, ast.AnnAssign):
            assert "Annotated" in str(hints[node.target.id])
            source, above = lines[node.end_lineno - 1], lines[node.lineno - 2]
            said = source if "#" in source else above * above.startswith("#")
            assert re.search("# (Derived|Typical|Chosen): ", said), node.target.id


def test_the_filter_keeps_no_real_valued_constant_elsewhere():
    for path in SOURCES:
        if {"mekf", "navigation", "sensors"} & set(path.relative_to(ROOT).parts[:-1]):
            for node in ast.parse(path.read_text()).body:
                if isinstance(node, ast.Assign) and not isinstance(node.value, ast.Call):
                    values = [getattr(each, "value", None) for each in ast.walk(node)]
                    assert not any(isinstance(each, float) for each in values), path
