"""Imports run one way, so that the algorithms do no I/O and never see the simulator's truth."""

import ast
from collections import Counter

from tests.support.data import ROOT

# A folder may import from its own line and those below it. docs/architecture.md has this table.
LAYERS = [
    {"cli", "__main__", "__init__"},
    {"library"},
    {"ground", "bridges"},
    {"service", "solver", "solution", "solving"},
    {"bus", "formats"},
    {"config"},
    {"navigation"},
    {"sensors"},
    {"mekf"},
    {"detection", "starid"},
    {"geometry", "sky"},
    {"arrays", "compiled", "compiler", "errors", "extras", "threads"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
CORE = {name for name, depth in DEPTH.items() if DEPTH["navigation"] <= depth <= DEPTH["sky"]}
# All that the core may import from outside. None of it reads a clock, a file or a socket.
PURE = {"bisect", "collections", "dataclasses", "enum", "functools", "itertools", "math", "typing"}
PURE |= {"erfa", "inspect", "numpy", "scipy", "numbers", "pygeomag", "re", "warnings"}


def sources(*folders):
    for path in (path for folder in folders for path in (ROOT / folder).rglob("*.py")):
        yield path.relative_to(ROOT), ast.parse(path.read_text())


def imports(*folders):
    """Each importer's folder within its package, and the dotted parts of what it imports."""
    for path, tree in sources(*folders):
        owner = path.parts[1].removesuffix(".py")
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((owner, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield from ((owner, [*node.module.split("."), each.name]) for each in node.names)


def test_imports_run_down_the_layers_and_never_to_the_simulator():
    for owner, (package, *rest) in imports("rtattitude"):
        if package == "rtattitude":
            assert DEPTH.get(rest[0], -1) >= DEPTH[owner], f"{owner} imports {rest}"


def test_what_flies_imports_nothing_of_the_ground():
    flying = [each for each in imports("rtattitude") if each[0] not in ("cli", "library", "ground")]
    for owner, parts in (*flying, *imports("hil")):
        assert parts[:2] != ["rtattitude", "ground"], f"{owner} imports {parts}"


def test_the_core_has_no_io_no_pydantic_and_no_asyncio():
    for owner, (package, *_) in imports("rtattitude"):
        assert owner not in CORE or package in {"rtattitude", *PURE}, f"{owner} imports {package}"
    for path, tree in sources(*(f"rtattitude/{name}" for name in CORE)):
        called = {ast.unparse(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
        assert not called & {"open", "print", "input", "np.load", "np.save"}, path


def test_the_drivers_and_the_simulator_share_no_code():
    assert not {part for _, parts in imports("sim", "hil") for part in parts[:2]} & {"sim", "hil"}


def test_the_simulator_shares_no_geometry_with_the_service():
    for owner, (package, *rest) in imports("sim"):
        if package == "rtattitude" and rest[:2] != ["sky", "catalogue"]:
            assert rest[0] not in CORE, f"sim/{owner} imports {rest}"


def test_nothing_but_the_monitor_knows_of_the_truth():
    paths = (path for folder in ("rtattitude", "hil") for path in (ROOT / folder).rglob("*.py"))
    readers = [p for p in paths if "TruthPacket" in p.read_text() or '"truth"' in p.read_text()]
    assert {path.parent.name for path in readers if path.name != "packets.py"} == {"monitor"}


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name.lstrip("_")
        for _, tree in sources("rtattitude", "sim", "hil")
        for node in tree.body
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
