"""Imports run one way, so that the algorithms do no I/O and never see the simulator's truth."""

import ast

from tests.support.data import ROOT

# A folder may import from its own line and those below it.
LAYERS = [
    {"cli", "monitor", "__main__", "__init__"},
    {"service", "solver", "solution", "reconstruction", "calibration", "planning"},
    {"bus", "config", "files", "logs", "downlink", "histories", "importing"},
    {"finding", "identify", "estimation", "smoothing", "fitting", "guiding"},
    {"geometry", "sky"},
    {"arrays", "compiled", "errors", "extras"},
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
OUTSIDE_WORLD = {"asyncio", "socket", "time", "os", "pathlib", "pydantic", "msgpack"}


def imports(folder):
    for path in (ROOT / folder).rglob("*.py"):
        owner = path.relative_to(ROOT / folder).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((owner, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield owner, node.module.split(".")


def test_imports_run_down_the_layers_and_never_to_the_simulator():
    for owner, (package, *rest) in imports("rtattitude"):
        if package == "rtattitude":
            assert DEPTH.get(rest[0], -1) >= DEPTH[owner], f"{owner} imports {rest}"
        elif DEPTH[owner] in (3, 4):
            assert package not in OUTSIDE_WORLD, f"{owner} imports {package}"


def test_the_drivers_and_the_simulator_share_no_code():
    names = {part for folder in ("sim", "hil") for _, parts in imports(folder) for part in parts}
    assert not names & {"sim", "hil"}


def test_the_simulator_shares_no_geometry_with_the_service():
    for owner, (package, *rest) in imports("sim"):
        if package == "rtattitude" and rest != ["sky", "catalogue"]:
            assert DEPTH[rest[0]] not in (3, 4), f"sim/{owner} imports {rest}"


def test_nothing_but_the_monitor_knows_of_the_truth():
    paths = (path for folder in ("rtattitude", "hil") for path in (ROOT / folder).rglob("*.py"))
    readers = [p for p in paths if "TruthPacket" in p.read_text() or '"truth"' in p.read_text()]
    assert {path.parent.name for path in readers if path.name != "packets.py"} == {"monitor"}
