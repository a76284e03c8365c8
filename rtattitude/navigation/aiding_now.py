"""Which sensors are aiding the filter now."""

from rtattitude.mekf.records import NEVER_NS


class AidingNow:
    def __init__(self, within_ns: int) -> None:
        self._within_ns = within_ns
        self._fused_ns: dict[int, int] = {}  # by rank
        self._ranks: tuple[int, ...] = ()
        self._until_ns = NEVER_NS  # this is on the gyro's path, so the answer is kept

    def note(self, rank: int, now_ns: int) -> None:
        self._fused_ns[rank] = now_ns
        if rank not in self._ranks:
            self._until_ns = -NEVER_NS

    def ranks_at(self, now_ns: int) -> tuple[int, ...]:
        if now_ns >= self._until_ns:
            ends_ns = {rank: t_ns + self._within_ns for rank, t_ns in self._fused_ns.items()}
            self._ranks = tuple(sorted(rank for rank, end_ns in ends_ns.items() if now_ns < end_ns))
            self._until_ns = min((ends_ns[rank] for rank in self._ranks), default=NEVER_NS)
        return self._ranks

    @property
    def last_ns(self) -> int:
        return max(self._fused_ns.values(), default=-NEVER_NS)

    def moved(self, by_ns: int) -> "AidingNow":
        """For a clock that has stepped."""
        moved = AidingNow(self._within_ns)
        for rank, t_ns in self._fused_ns.items():
            moved.note(rank, t_ns + by_ns)
        return moved
