"""Reads commands and acknowledges them. One sent again is answered again, and not redone."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress

from rtattitude.bus.operations import AckPacket, Command
from rtattitude.bus.packets import SMALL_BYTES, VERSION, unpack, validated
from rtattitude.errors import InputError

_REMEMBERED = 256
_MOST_A_SECOND = 50


class CommandHandler:
    def __init__(self, kinds: Mapping[str, type[Command]], obey: Callable[[Command], str]) -> None:
        """`obey` says what it has done, or raises InputError with why it can't."""
        self._kinds, self._obey = kinds, obey
        self._answers: OrderedDict[str | int, AckPacket] = OrderedDict()
        self._second = self._in_that_second = 0

    def answer(self, payload: bytes, arrived_ns: int) -> AckPacket:
        """With no arrival time, as in a replay, there is no limit on the rate."""
        name: str | int | None = None
        try:
            fields = unpack(payload, SMALL_BYTES)
            with suppress(InputError):
                name = validated(Command, fields | {"v": VERSION}).id
            if name is not None and name in self._answers:
                return self._answers[name]
            if arrived_ns and self._is_flood(arrived_ns):
                return AckPacket(id=name, ok=False, text=f"over {_MOST_A_SECOND} commands a second")
            if not isinstance(do := fields.get("do"), str) or do not in self._kinds:
                raise InputError(f"do must be one of {', '.join(self._kinds)}")
            ack = AckPacket(id=name, ok=True, text=self._obey(validated(self._kinds[do], fields)))
        except InputError as error:
            ack = AckPacket(id=name, ok=False, text=str(error))
        if name is not None:
            self._answers[name] = ack
            if len(self._answers) > _REMEMBERED:
                self._answers.popitem(last=False)
        return ack

    def _is_flood(self, arrived_ns: int) -> bool:
        second = arrived_ns // 10**9
        self._in_that_second = self._in_that_second + 1 if second == self._second else 1
        self._second = second
        return self._in_that_second > _MOST_A_SECOND
