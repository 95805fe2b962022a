"""When the cycles are and what κ does in them: from the monitor, or from what is stated."""

from dataclasses import dataclass
from functools import partial

from ocp.errors import InputError, warn
from ocp.hardware.analysis import checks
from ocp.hardware.analysis.cycles import Survey, survey
from ocp.hardware.analysis.drive import Drive, WrongWayRound, monitored, stated
from ocp.hardware.analysis.pattern import LONGEST_CYCLE, NO_CYCLES, Pattern, find_pattern
from ocp.hardware.analysis.record import Record
from ocp.progress import Progress
from ocp.protocol import Protocol

FEWEST_CYCLES = 10


@dataclass(frozen=True)
class Known:
    """What is known beforehand. Times are in seconds."""

    protocol: Protocol | None = None
    period: float | None = None
    lead: float | None = None
    start: float | None = None
    lag: float = 0.0
    cycles: int | None = None


def find_cycles(record: Record, known: Known, progress: Progress) -> tuple[Survey, Drive]:
    """The first pass over the record."""
    period, lead = (time and time * record.rate for time in (known.period, known.lead))
    lag, report = known.lag * record.rate, partial(progress, "finding cycles")
    if period and not 24 <= period <= LONGEST_CYCLE:
        raise InputError(f"a cycle has {period:.3g} samples, and needs 24 to {LONGEST_CYCLE:,}")
    if period:
        _require_cycles(int(record.samples / period))

    def follow(pattern: Pattern, doubt: bool) -> tuple[Survey, Drive]:
        found = survey(record, pattern, report)
        if len(found.starts) < 0.2 * record.samples / pattern.period - 2:
            raise InputError(NO_CYCLES)
        found = _asked_for(found, known)
        # The two clocks differ, so the lead is stretched as the period is.
        stretched = lead and lead * found.period / (period or found.period)
        return found, monitored(record, found, stretched, lag, doubt)

    if record.monitor:
        if known.start is not None:
            raise InputError("the monitor shows when each protocol starts, so leave out the start")
        rising = known.protocol.kappa_f > known.protocol.kappa_i if known.protocol else None
        pattern = find_pattern(record, period, lead, rising)
        try:
            found, drive = follow(pattern, doubt=True)
        except WrongWayRound:
            found, drive = follow(pattern.reversed(), doubt=False)
        if not (known.protocol or lead) and drive.end - drive.start < 2 * drive.settling + 3:
            warn(
                "both changes of the monitor look alike, so the rising one is taken as the "
                "protocol; give --lead or --protocol if it is the other"
            )
        if known.protocol and checks.differs_from(known.protocol, drive, record.rate):
            warn(
                f"the monitor does not show the {known.protocol.name} protocol of "
                f"{known.protocol.duration:.4g} s that was stated, so the duration, the bound and "
                "the predictions are wrong; give the protocol that was played, or none"
            )
        return found, drive
    if not (known.protocol and period and lead and known.start is not None):
        raise InputError(
            "without a monitor (--monitor-column), the cycles need --protocol, --period and "
            "--lead, and --start unless the record begins with a cycle"
        )
    if lead + known.protocol.duration * record.rate >= period:
        raise InputError("the lead and the protocol do not fit in the period")
    warn(
        "there is no monitor, so the timing and the shape of κ(t) are taken on trust; unless the "
        "generator and the digitiser share a clock, the cycles slip and the work is wrong"
    )
    first = (known.start * record.rate - lead + 0.5) % period - 0.5
    found = _asked_for(survey(record, (first, period), report), known)
    # A protocol designed for a lag is the light itself, not the command.
    felt = 0.0 if "lag" in known.protocol.details else lag
    return found, stated(known.protocol, record.rate, found, lead, felt)


def _asked_for(found: Survey, known: Known) -> Survey:
    """A recording has a little more than the cycles that were asked for."""
    _require_cycles(len(found.starts))
    kept = slice(max(known.cycles or len(found.starts), FEWEST_CYCLES))
    return found._replace(starts=found.starts[kept], baseline=found.baseline[kept])


def _require_cycles(count: int) -> None:
    if count < FEWEST_CYCLES:
        raise InputError(f"the record has {count} whole cycles, and needs {FEWEST_CYCLES} or more")
