"""Takes the smoother through a flight's pieces, a task for each, and joins their histories."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from rtattitude.ground.reconstruct.history import History
from rtattitude.ground.reconstruct.passes.process_noise import NOISE, NoiseMover, NoiseSpan
from rtattitude.ground.reconstruct.passes.smoother import PieceSteps, Returning, Smoother, Surveying
from rtattitude.ground.reconstruct.pieces.runner import Runner, Task
from rtattitude.ground.reconstruct.pieces.scratch import Scratch
from rtattitude.ground.reconstruct.pieces.spool import Spool
from rtattitude.mekf.backward import Backward
from rtattitude.mekf.records import LOCAL

ROUNDS = 3  # of progress, for each window


def smoothed(
    smoother: Smoother,
    coming: Iterable[PieceSteps],
    runner: Runner,
    name: str,
    advance: Callable[[int], None],
) -> History:
    """Each piece is surveyed as it comes. The tasks' names begin with `name`."""
    pieces, needed, spans = list[PieceSteps](), list[Spool](), list[NoiseSpan]()
    surveying = None
    for k, piece in enumerate(coming):
        noise = Spool(runner.scratch, NOISE)
        if piece.span_ns:
            if surveying is None:
                forward = smoother.start(piece.span_ns[0])
                surveying = Surveying(forward, np.empty(0, np.int64))
            work = partial(Smoother.survey, piece=piece, before=surveying)
            surveying, noise, own = runner.one(Task(work, smoother, f"{name}-survey-{k}"))
            spans += own
        pieces.append(piece)
        needed.append(noise)
        advance(len(piece.windows))
    history = History(smoother.flight, smoother.samples, runner.scratch)
    if surveying is None:
        return history
    noises = runner.here(f"{name}-noise", partial(_moved, pieces, needed, spans, runner.scratch))

    starts = list[Spool]()
    for k, piece in enumerate(pieces):
        onward = partial(Smoother.go_forward, piece=piece, noise=noises[k], before=forward)
        forward, kept = runner.one(Task(onward, smoother, f"{name}-forward-{k}"))
        starts.append(kept)
        advance(len(piece.windows))

    unknown = np.zeros(len(smoother.flight.sensors), LOCAL)
    returning, parts = Returning(Backward.start(forward), forward.auxiliary, unknown), []
    for k, piece in reversed(list(enumerate(pieces))):
        back = partial(
            Smoother.go_back, piece=piece, noise=noises[k], starts=starts[k], after=returning
        )
        returning, *part = runner.one(Task(back, smoother, f"{name}-back-{k}"))
        parts.append(part)
        advance(len(piece.windows))

    history.steps.adopt(piece.spool for piece in pieces)
    history.nodes.adopt(nodes for nodes, _ in reversed(parts))
    history.ends.adopt(ends for _, ends in reversed(parts))
    for spool in (*needed, *noises, *starts):
        spool.discard()
    return history


def _moved(
    pieces: list[PieceSteps], needed: list[Spool], spans: list[NoiseSpan], scratch: Scratch
) -> list[Spool]:
    mover, noises = NoiseMover(spans), [Spool(scratch, NOISE) for _ in pieces]
    times = [(k, piece.span_ns) for k, piece in enumerate(pieces) if piece.span_ns]
    befores_ns = [times[0][1][0], *(span_ns[1] for _, span_ns in times[:-1])]
    for (k, _), before_ns in zip(times[::-1], befores_ns[::-1], strict=True):
        mover.move(noise := needed[k].read(range(len(needed[k]))), before_ns)
        noises[k].append(noise)
    return noises
