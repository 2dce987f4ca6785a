"""Find where each round of a schedule ends, among the operations that the emulated ion saw.

The ion knows nothing of rounds. It sees a list of operations: 729 nm pulses, repumps, and quenches.
A quench is 729 nm light together with weak 854 nm light, as in continuous cooling. Most rounds end
with a repump. But steps of continuous cooling follow each other within one long quench.

A round is one unit of a cooling schedule: modular pulses with their repumps, one sideband pulse
with its repump, or one stretch of continuous cooling. Times are in seconds.
"""

import bisect
import itertools
from collections.abc import Sequence

from modcool_artiq.emulator.ion.light import Light, Operations, Pulse, Quench, Repump, end_of
from modcool_artiq.model.rounds import ContinuousStep, Round


def ends_within_quench(rounds: Sequence[Round]) -> list[bool]:
    """Tell for each round whether the next one follows it with no repump between them.

    That is so only between two steps of continuous cooling on the same mode.
    """
    return [
        isinstance(item, ContinuousStep)
        and isinstance(following, ContinuousStep)
        and item.mode == following.mode
        for item, following in itertools.zip_longest(rounds, rounds[1:])
    ]


def find_round_ends(
    operations: Operations, rounds: Sequence[Round], planned_ends: list[float], pump_time: float
) -> tuple[Operations, list[int]]:
    """Return the operations, cut where rounds end, and how many are over at each round's end.

    `planned_ends` has the seconds from the start of the optical pumping to the end of each round.
    That pumping lasts `pump_time` seconds, and is the first repump that the ion sees.

    For example, counts of [3, 6] say that the first round is over after `operations[:3]`, and the
    second after `operations[:6]`.
    """
    # The ion's clock has another origin than the planned times. The first repump relates the two
    # for times within a quench. The last one does so for the rest, since each round that ends with
    # a repump has the same dark time after it.
    repump_ends = [end_of(operation) for operation in operations if isinstance(operation, Repump)]
    within_quench = ends_within_quench(rounds)
    ion_times = []
    for end, is_within_quench in zip(planned_ends, within_quench, strict=True):
        if is_within_quench:
            ion_times.append(end - pump_time + repump_ends[0])
        else:
            ion_times.append(end - planned_ends[-1] + repump_ends[-1])

    cut_times = list(itertools.compress(ion_times, within_quench))
    pieces: list[Pulse | Repump | Quench] = []
    for operation in operations:
        if isinstance(operation, Quench):
            pieces += _cut_quench(operation, cut_times)
        else:
            pieces.append(operation)
    operations = tuple(pieces)

    quenches, repumps = _endings(operations, Quench), _endings(operations, Repump)
    counts = [
        _count_at_nearest(quenches if is_within_quench else repumps, time)
        for time, is_within_quench in zip(ion_times, within_quench, strict=True)
    ]
    return operations, counts


def _cut_quench(quench: Quench, times: list[float]) -> list[Quench]:
    """Cut a quench into pieces at those of the times that fall within it.

    A quench is a row of stages, each a pair of duration and constant light. A cut within a stage
    splits it, and the later part gets the phases that the tones have by then.
    """
    pieces = []
    piece_start = now = quench.start
    stages: list[tuple[float, Light]] = []
    for duration, light in quench.stages:
        stage_start, stage_end = now, now + duration
        stops = [time for time in times if stage_start < time < stage_end]
        for stop in [*stops, stage_end]:
            stages.append((stop - now, _light_later(light, now - stage_start)))
            now = stop
            if now in times:
                pieces.append(Quench(piece_start, tuple(stages)))
                piece_start, stages = now, []
    if stages:
        pieces.append(Quench(piece_start, tuple(stages)))
    return pieces


def _light_later(light: Light, seconds: float) -> Light:
    """Return the same light as it is `seconds` later. Phases are in turns, frequencies in Hz."""
    tones = (tone._replace(phase=tone.phase + tone.frequency * seconds) for tone in light.tones)
    return light._replace(tones=tuple(tones))


def _endings(operations: Operations, kind: type[Repump | Quench]) -> list[tuple[float, int]]:
    """Return when each operation of one kind ends, and how many operations are over by then."""
    return [
        (end_of(operation), count)
        for count, operation in enumerate(operations, start=1)
        if isinstance(operation, kind)
    ]


def _count_at_nearest(endings: list[tuple[float, int]], time: float) -> int:
    """Return how many operations are over at that one of the `endings` which is nearest `time`."""
    # The endings are in time order, so the nearest is one of the two around `time`.
    first_later = bisect.bisect(endings, (time,))
    neighbours = endings[max(first_later - 1, 0) : first_later + 1]
    _, count = min((abs(end - time), count) for end, count in neighbours)
    return count
