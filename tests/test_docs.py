import re
import shlex
import shutil
import tomllib
from pkgutil import resolve_name
from typing import get_args

import pytest
from markdown import markdown
from PIL import Image
from pydantic import BaseModel
from rtattitude.hil.devices import _BUILT_IN, _built_in
from rtattitude.sim.faults import Fault
from rtattitude.sim.scenario import Scenario
from rtattitude.sim.simulation import Simulation

import rtattitude
from rtattitude import hil
from rtattitude.bus import operations, packets
from rtattitude.bus.calibration import CalibrationPacket
from rtattitude.bus.coarse_packets import COARSE_PACKETS
from rtattitude.config.calibrations import Calibration
from rtattitude.config.coarse import CoarseConfig, JointConfig
from rtattitude.config.lens import LensSettings
from rtattitude.config.loads import Load
from rtattitude.config.planning import (
    GimbalSettings,
    OpticsSettings,
    PlanSettings,
    ResponseSettings,
)
from rtattitude.config.settings import ArraySettings, Config
from rtattitude.formats.importing.mapping import Mapping
from rtattitude.ground.calibrate.focal_plane.states import GROUPS
from rtattitude.ground.monitor.metrics import _METRICS
from rtattitude.ground.plan.stars import screening
from rtattitude.mekf import records, tuning
from tests.support.data import ROOT, blocks
from tests.support.flights import scenario
from tests.support.plans import plan

OPERATIONS = [
    *(
        getattr(operations, f"{kind}Packet")
        for kind in ("Status", "Health", "Quality", "Event", "Ack")
    ),
    *operations.COMMANDS.values(),
]
COARSE = *CoarseConfig.__subclasses__(), JointConfig
ELSEWHERE = LensSettings, ArraySettings, PlanSettings, ResponseSettings, OpticsSettings, *COARSE
LIMITS = {"sun_deg", "moon_deg", "gimbal", *GimbalSettings.model_fields}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", ["planning", "guide-stars", "camera-design"])
def test_the_planning_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/examples", tmp_path / "docs/examples")
    monkeypatch.chdir(tmp_path)
    lines = "\n".join(blocks(f"docs/{page}.md", "sh")).replace("\\\n", "").splitlines()
    examples = [shlex.split(line, comments=True)[2:] for line in lines if " plan " in line]
    assert examples and all(plan(*each)[0] == 0 for each in examples)


@pytest.mark.parametrize("page", ["README.md", "docs/library.md"])
def test_the_python_examples_run_and_solve(page, tmp_path, monkeypatch):
    night = Simulation(scenario(duration_s=1.0)).cameras["main"].image(0, 0.0)
    Image.fromarray(night).save(tmp_path / "night.png")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["solution"].solved


def test_the_example_config_loads():
    assert Config.model_validate(tomllib.loads(blocks("docs/config.md", "toml")[0])).cameras
    assert Config.model_validate(tomllib.loads(blocks("docs/self-calibration.md", "toml")[0]))
    assert Mapping.model_validate(tomllib.loads(blocks("docs/import.md", "toml")[0])).gyros


def keys_of(annotation):
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield name
            yield from keys_of(field.annotation)
    for argument in get_args(annotation):
        yield from keys_of(argument)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("config", set(keys_of(Config)) - {key for each in ELSEWHERE for key in keys_of(each)}),
        (
            "guide-stars",
            {*keys_of(PlanSettings), *keys_of(ResponseSettings), *keys_of(Load)} - LIMITS,
        ),
        ("guide-stars", {fault.name.lower() for fault in screening.Rejection if fault}),
        ("planning", LIMITS),
        ("coarse-sensors", {key for each in COARSE for key in keys_of(each)} - {"device"}),
        ("bus", {key for each in COARSE_PACKETS.values() for key in keys_of(each)}),
        ("camera-design", set(keys_of(OpticsSettings))),
        ("calibration", {*keys_of(LensSettings), *keys_of(Calibration)}),
        ("focal-plane", {*keys_of(ArraySettings), *GROUPS}),
        ("self-calibration", set(keys_of(CalibrationPacket))),
        ("simulator", set(keys_of(Scenario)) - set(keys_of(Fault))),
        (
            "hardware",
            {key for name in _BUILT_IN for key in keys_of(_built_in(name).Settings)}
            | {*_BUILT_IN, *keys_of(operations.SetCamera)} - {"id", "do"},
        ),
        ("import", set(keys_of(Mapping))),
        ("drivers", set(hil.__all__)),
        (
            "monitor",
            {*keys_of(operations.PreviewPacket), *keys_of(operations.NamedPacket), *_METRICS},
        ),
        (
            "library",
            {
                *rtattitude.__all__,
                *(name for name in dir(rtattitude.Solution(solved=False)) if name[0] != "_"),
            },
        ),
        *(
            ("bus", set(keys_of(getattr(packets, f"{kind}Packet"))))
            for kind in ("Gyro", "Frame", "Stars", "Tracker", "Gps", "Attitude")
        ),
        (
            "operations",
            {key for kind in OPERATIONS for key in keys_of(kind)} | set(operations.COMMANDS),
        ),
        (
            "faults",
            set(keys_of(Fault))
            | {
                kind
                for model in get_args(get_args(Fault)[0])
                for kind in get_args(model.model_fields["kind"].annotation)
            },
        ),
    ],
)
def test_every_public_name_is_documented(page, names):
    text = (ROOT / f"docs/{page}.md").read_text()
    assert {name for name in names if not re.search(rf"[`\[]{name}(_total)?\b", text)} == set()


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("page", ["theory", "architecture"])
def test_the_code_that_a_page_names_is_there(page):
    text = (ROOT / f"docs/{page}.md").read_text()
    dotted = re.findall(r"`([a-z_]+(?:\.\w+){2,})`", text)
    assert len(dotted) > 5 and all(resolve_name(f"rtattitude.{name}") for name in dotted)
    constants = set(re.findall(r"`([A-Z]+(?:_[A-Z]+)+)`", text))
    assert constants <= {*vars(tuning), *vars(records), *vars(packets)}


def test_the_tuning_page_shows_the_table():
    extensions = ["pymdownx.snippets", "pymdownx.superfences"]
    configs = {"pymdownx.snippets": {"base_path": [str(ROOT)]}}
    text = (ROOT / "docs/tuning.md").read_text()
    page = markdown(text, extensions=extensions, extension_configs=configs)
    assert all(name in page for name in tuning.__annotations__)
