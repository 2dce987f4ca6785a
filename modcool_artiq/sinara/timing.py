"""The `PulseTiming` of a wiring whose beams are on Urukul cards and TTLs.

The wiring says which devices drive each beam, and its `survey` holds those devices. A `PulseTiming`
says how quickly and how strongly each beam can be driven, without naming a device.
"""

from modcool_artiq.model.timing import BEAM_GAP, COARSE_MU, BeamControl, PulseTiming, TuningTime
from modcool_artiq.sinara import rows
from modcool_artiq.wiring.channels import Channel, Survey
from modcool_artiq.wiring.survey import DDS_LATENCY_CYCLES

# For each kind of write, the machine units until its IO_UPDATE, and until the SPI bus is free.
_AD9910_MU = rows.ad9910_write().timing_mu()
_AD9910_RESTART_MU = rows.ad9910_write(restart=True).timing_mu()
_AD9912_MU = rows.ad9912_write().timing_mu()


def timing_of(survey: Survey) -> PulseTiming:
    """Return the timing that a usable wiring allows."""
    beams = (
        _control(name, channel, survey.ref_period) for name, channel in survey.channels.items()
    )
    return PulseTiming(
        tuple(beams),
        tick=survey.ref_period,
        tones_share_aom=survey.wiring.tone_aoms == 1,
        beam_gap=BEAM_GAP,
    )


def _control(name: str, channel: Channel, tick: float) -> BeamControl:
    """Return one beam's delay, tuning times and highest level. `tick` is the machine unit in s.

    Tuning is a DDS write, and a restart is a write that also clears the phase. The level is the
    optical field over the normal one, and goes as the RF amplitude to the power of the AOM's
    passes.
    """
    beam, has_switch = channel.beam, channel.switch is not None
    delay_mu = COARSE_MU * round(beam.delay / tick / COARSE_MU)
    if channel.dds is None:
        return BeamControl(name, has_switch, tuning=None, restart=None, delay_mu=delay_mu)
    latency_mu = channel.io_update_delay + DDS_LATENCY_CYCLES / (channel.sysclk * tick)
    if channel.dds.kind == "AD9912":
        tuning, restart = TuningTime(*_AD9912_MU, latency_mu), None
    else:
        tuning = TuningTime(*_AD9910_MU, latency_mu)
        restart = TuningTime(*_AD9910_RESTART_MU, latency_mu)
    highest_level = (beam.max_amplitude / beam.amplitude) ** beam.passes
    return BeamControl(name, has_switch, tuning, restart, delay_mu, highest_level, beam.multiplier)
