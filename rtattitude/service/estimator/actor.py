"""The estimator actor: sensors' packets, matches and commands in, attitude out."""

import math
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Protocol

from rtattitude.bus.coarse_packets import COARSE_PACKETS
from rtattitude.bus.internal import FilterReport, ReportPacket
from rtattitude.bus.operations import (
    COMMANDS,
    Command,
    Launch,
    Level,
    SetAttitude,
    SetLoad,
    Switch,
    Unload,
)
from rtattitude.bus.packets import AIDING_PACKETS, Message
from rtattitude.config.settings import Config
from rtattitude.errors import InputError
from rtattitude.formats.stored.checkpoint import Checkpoint
from rtattitude.mekf import tuning
from rtattitude.mekf.records import NEVER_NS
from rtattitude.navigation.navigator import Estimate, Mode, Navigator
from rtattitude.navigation.out_of_sequence import Applied
from rtattitude.sensors.aiding import OPERATOR
from rtattitude.sensors.coarse.fix import CoarseFix
from rtattitude.sensors.fix import Fix
from rtattitude.sensors.gyro.clock import Refusal
from rtattitude.service import sensors
from rtattitude.service.actor import Actor
from rtattitude.service.commands import CommandHandler
from rtattitude.service.estimator.attitude import AttitudeWriter
from rtattitude.service.estimator.calibration import estimates_of
from rtattitude.service.estimator.checkpointing import Checkpointer
from rtattitude.service.estimator.coarse_input import CoarseInput
from rtattitude.service.estimator.explanation import cause_of_mode, filter_indicators, why_no_fix
from rtattitude.service.estimator.fix_input import FixInput
from rtattitude.service.estimator.given_attitude import GivenAttitude
from rtattitude.service.estimator.gyros import Gyros, SampleWatcher
from rtattitude.service.estimator.hints import Hints
from rtattitude.service.estimator.left_out import LeftOut
from rtattitude.service.estimator.loads import HeldLoad
from rtattitude.service.estimator.position_input import PositionInput

_QUIET_TICKS = 2
SAVE_EVERY_NS = 2 * 10**9
_LEVELS = {Mode.TRACKING: Level.GREEN, Mode.SEARCHING: Level.RED}


class FilterWatcher(SampleWatcher, Protocol):
    """Sees what the filter sees, as a diagnosis needs to."""

    def on_fix(self, applied: Applied, now_ns: int) -> None: ...


class EstimatorActor(Actor):
    name = "estimator"

    def __init__(
        self,
        config: Config,
        checkpoint: Checkpoint | None = None,
        watcher: FilterWatcher | None = None,
    ) -> None:
        super().__init__()
        self.topics = [
            *(f"{kind}/+" for kind in ("gyro", "matches", *AIDING_PACKETS, *COARSE_PACKETS, "gps")),
            "command",
        ]
        config.check_aiding()
        self._config, self._watcher = config, watcher
        self._sensor_of = {t: name for name, topics in config.sensors.items() for t in topics}
        self.tally.expect(self._sensor_of)
        self._position = PositionInput(config, self.tally)
        self._fixes = FixInput(config, self._position.star_observer, self.tally)
        self._coarse = CoarseInput(
            config, self._fixes.sensors, self._position.observer, self.tally, self._fixes.problems
        )
        self._left_out, self._waiting = LeftOut(config), list[CoarseFix]()
        self._given = GivenAttitude(config, self._position.observer)
        cameras = {name: each.camera for name, each in self._fixes.cameras.items()}
        self._load = HeldLoad(config, cameras, self._position.star_observer)
        if checkpoint and checkpoint.load:
            self._load.restore(checkpoint.load)
        self._writer = AttitudeWriter(self._position.observer, config)
        self._commands = CommandHandler(COMMANDS, self._obey)
        self._disabled = set(checkpoint.disabled if checkpoint else ()) & set(config.sensors)
        self._quiet_ticks: int | None = None  # since the last gyro packet, if there are ticks
        self._mode = Mode.SEARCHING
        self._build(checkpoint, checkpoint.resets + 1 if checkpoint else 0)

    def begin(self) -> None:
        self._build(self.checkpoint, self._navigator.resets + 1)

    def _build(self, checkpoint: Checkpoint | None, resets: int) -> None:
        config, limits = self._config, sensors.limits_of(self._config.filter)
        self._navigator = Navigator(
            bool(config.gyros), self._fixes.sensors, limits, self._on_fix, self._on_reset
        )
        self._navigator.resets = resets
        self._hints = Hints(
            config, self._fixes.cameras, self._navigator, self._position.star_observer
        )
        tell = partial(self._tell, "gyro")
        self._gyros = Gyros(config, limits.acceleration_rad_s2, self.tally, tell, self._watcher)
        self._bank = self._gyros.bank
        for unit in self._bank.inputs:
            unit.is_enabled = f"gyros.{unit.name}" not in self._disabled
        self.tally.faults.clear()
        self._memory = Checkpointer(config, self._navigator, self._bank)
        if checkpoint:
            self._memory.restore(checkpoint)
        self._save()

    def react(self, kind: str, sensor: str, payload: bytes) -> Iterator[Message]:
        if kind == "gyro":
            yield from self._on_gyro(sensor, payload)
        elif kind in COARSE_PACKETS:
            is_enabled = (
                not self._disabled or self._sensor_of.get(f"{kind}/{sensor}") not in self._disabled
            )
            if not (fixes := self._coarse.take(kind, sensor, payload, is_enabled)):
                return
            yield from self._add_coarse(fixes)
        elif kind == "matches":
            yield from self._add_fix(*self._fixes.from_matches(sensor, payload))
        elif kind in AIDING_PACKETS:
            yield from self._add_fix(*self._fixes.from_packet(kind, sensor, payload))
        elif kind == "gps":
            is_enabled = f"gps.{sensor}" not in self._disabled
            if (changed_ns := self._position.take(sensor, payload, is_enabled)) is not None:
                self._navigator.reconsider_from(changed_ns)
        else:
            yield self._commands.answer(payload, self.tally.arrived_ns).on("ack")

        if self._given.waiting and (news := self._given.offer(self._navigator)):
            self._tell("attitude", Level.YELLOW, news)
        yield from self._fixes.news()
        yield from self._hints.due()
        if self._load.packet:
            yield from self._load.due(self._navigator.now_ns, self._navigator.state)
        if (
            abs(self._navigator.now_ns - self._saved_ns) >= SAVE_EVERY_NS
            or self._navigator.resets != self.checkpoint.resets
        ):
            self._save()
            if state := self._navigator.state:
                yield estimates_of(self._config, self._fixes.sensors, self._bank, state).on(
                    "calibration"
                )
        if self._navigator.mode is not self._mode:
            yield self._note_mode()

    def tick(self) -> Iterator[Message]:
        """On a busy bus fixes can overtake the gyro. It has stopped only if ticks pass too."""
        self._quiet_ticks = (self._quiet_ticks or 0) + 1
        if self._quiet_ticks >= _QUIET_TICKS:
            yield from self._written(self._navigator.poll())
        yield self._note_mode()

    def health(self) -> ReportPacket:
        navigator, report = self._navigator, super().health()
        report.filter = FilterReport(
            mode=navigator.mode.value,
            reason=why_no_fix(navigator, self._problems()),
            attitudes=self._writer.seq,
            resets=navigator.resets,
            cameras={n: each.status(navigator.state) for n, each in self._fixes.cameras.items()},
            gyro=None if navigator.gyro_is_silent else self._bank.units[self._bank.active].name,
            disabled=sorted(self._disabled),
            indicators=filter_indicators(navigator, self._bank, self._position),
        )
        report.faults = self._fixes.problems | self._left_out.encoders | report.faults
        return report

    def _on_gyro(self, sensor: str, payload: bytes) -> Iterator[Message]:
        for batch in self._gyros.take(sensor, payload):
            result = self._navigator.add_gyro(batch)
            if isinstance(result, Estimate):
                yield from self._writer.write(result)
            elif result:
                self.tally.count(f"gyro/{sensor}", result.value)
            self._quiet_ticks = self._quiet_ticks and 0

    def _add_coarse(self, fixes: list[CoarseFix]) -> Iterator[Message]:
        """Frames come later than these. So beside the stars they wait, to be applied once."""
        is_tracking, first_ns = self._navigator.mode is Mode.TRACKING, fixes[0].t_ns
        yield from self._release(first_ns - tuning.COARSE_WINDOW // 2 if is_tracking else NEVER_NS)
        self._waiting += fixes
        if not is_tracking:
            yield from self._release(NEVER_NS)

    def _release(self, before_ns: int) -> Iterator[Message]:
        waiting, self._waiting = self._waiting, []
        for fix in waiting:
            if before_ns <= fix.t_ns < before_ns + tuning.COMPANION_AGE:
                self._waiting.append(fix)
            else:
                yield from self._add_fix(fix, None)

    def _add_fix(self, fix: Fix, seq: int | None) -> Iterator[Message]:
        if self._waiting and not fix.sensor.is_coarse:
            yield from self._release(fix.t_ns)
        topic, navigator = self._fixes.topics[fix.rank], self._navigator
        if self._sensor_of[topic] in self._disabled:
            self.tally.count(topic, "disabled")
            return
        if navigator.now_ns and not navigator.gyro_is_silent:
            self.tally.lag_s[topic] = (navigator.now_ns - fix.t_ns) * 1e-9
        gyro_is_coming = self._quiet_ticks is not None and self._quiet_ticks < _QUIET_TICKS
        result = navigator.add_fix(fix, seq, gyro_is_coming)
        if isinstance(result, Refusal):
            self._fixes.refused(fix, result)
        else:
            yield from self._written(result)

    def _written(self, estimates: Iterable[Estimate]) -> Iterator[Message]:
        return chain.from_iterable(map(self._writer.write, estimates))

    def _obey(self, command: Command) -> str:
        if isinstance(command, Switch):
            done = self._switch(command.sensor, command.do == "enable")
        elif isinstance(command, Launch | SetAttitude):
            done = self._given.take(command, self._navigator)
        elif isinstance(command, SetLoad | Unload):
            done = self._load.take(command)
            self._save()
        else:
            self._on_reset("it was commanded", self._navigator.resets + 1)
            self._build(None, self._navigator.resets + 1)
            done = "the attitude, and all that was learned of the sensors, is forgotten"
        self._tell("command", Level.YELLOW, f"by command, {done}")
        return done

    def _switch(self, sensor: str, is_enabled: bool) -> str:
        if (named := self._config.sensor_named(sensor)) is None:
            raise InputError(f"sensor must be one of {', '.join(self._config.sensors)}")
        self._disabled = self._disabled - {named} if is_enabled else self._disabled | {named}
        table, _, name = named.partition(".")
        if table == "gyros":
            self._gyros.switch(name, is_enabled)
        self._save()
        return f"{named} is {'enabled' if is_enabled else 'disabled'}"

    def _problems(self) -> dict[str, str]:
        off = (topic for topic in self._fixes.topics if self._sensor_of[topic] in self._disabled)
        return self._fixes.problems | dict.fromkeys(off, "it is disabled")

    def _save(self) -> None:
        self._saved_ns = self._navigator.now_ns
        self._memory.learn()
        # Always a new object, so that another thread can write it out at any time.
        self.checkpoint = self._memory.checkpoint(self._disabled, self._load.stored)

    def _note_mode(self) -> Message:
        if (mode := self._navigator.mode) is not self._mode:
            cause = cause_of_mode(self._navigator, self._mode, self._problems())
            self._mode, t_ns = mode, self._navigator.now_ns or None
            self.tell("mode", _LEVELS.get(mode, Level.YELLOW), f"{mode}: {cause}", t_ns, mode.value)
        return self.report()

    def _tell(self, kind: str, level: Level, text: str) -> None:
        self.tell(kind, level, text, self._navigator.now_ns or None)

    def _on_fix(self, applied: Applied) -> None:
        fix, outcome, _ = applied
        state, verdict, remounted_rad = outcome.state, outcome.verdict, outcome.remounted_rad
        if fix.rank == OPERATOR:
            return
        self._fixes.applied(applied)
        if self._watcher:
            self._watcher.on_fix(applied, self._navigator.now_ns)
        if fix.sensor.is_coarse:
            for level, text in self._left_out.news_of(applied):
                self._tell("sensor", level, text)
            return
        if remounted_rad:
            name = self._sensor_of[self._fixes.topics[fix.rank]]
            by_deg = math.degrees(remounted_rad)
            text = f"{name} is {by_deg:.3g}° from its mount, which is being found anew"
            self._tell("calibration", Level.YELLOW, text)
        if state and verdict.is_good:
            self._bank.judge(state)

    def _on_reset(self, cause: str, resets: int) -> None:
        self._tell("reset", Level.YELLOW, f"reset {resets}: {cause}")
