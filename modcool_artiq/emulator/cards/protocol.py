"""The registers and bit fields on which Urukul's drivers and the emulated card agree.

An Urukul card has one SPI bus. A chip select connects it to the configuration register of the
card's logic chip (the CPLD), to the four attenuators, or to one of the four DDS chips. Each section
names the file of `artiq.coredevice` from which its numbers come.

A coarse cycle is one period of RTIO's clock, 8 machine units. A closed RF switch passes the RF, and
an open one blocks it. A name that ends in SHIFT is the number of a field's lowest bit.
"""

from typing import NamedTuple

from modcool_artiq.emulator.cards.rtio import COARSE_MU, low_bits

# The SPI master, from spi2.py.

# The two addresses of a bus's RTIO channel.
SPI_DATA = 0
SPI_CONFIG = 1
# The flags in the lowest byte of its configuration.
SPI_END = 0x02  # Deselect the chip after the next word.
SPI_INPUT = 0x04  # Report what the chip sends during the next word.
SPI_CS_POLARITY = 0x08
# The fields above the flags. The word holds length − 1 and divider − 2.
_LENGTH_SHIFT = 8
_LENGTH_MASK = 0x1F
_SHORTEST_LENGTH = 1
_DIVIDER_SHIFT = 16
_DIVIDER_MASK = 0xFF
_SMALLEST_DIVIDER = 2
SPI_SELECT_SHIFT = 24


def spi_word(flags: int, length: int, divider: int, select: int) -> int:
    """Return the configuration for words of `length` bits, at `divider` coarse cycles a bit."""
    return (
        flags
        | (length - _SHORTEST_LENGTH) << _LENGTH_SHIFT
        | (divider - _SMALLEST_DIVIDER) << _DIVIDER_SHIFT
        | select << SPI_SELECT_SHIFT
    )


def spi_setting(word: int) -> tuple[int, int, int]:
    """Return the length, clock divider and chip select in an SPI master's configuration."""
    length = ((word >> _LENGTH_SHIFT) & _LENGTH_MASK) + _SHORTEST_LENGTH
    divider = ((word >> _DIVIDER_SHIFT) & _DIVIDER_MASK) + _SMALLEST_DIVIDER
    return length, divider, word >> SPI_SELECT_SHIFT


def transfer_mu(length: int, divider: int) -> int:
    """Return the machine units that a word of `length` bits takes: ARTIQ's `xfer_duration_mu`."""
    return COARSE_MU * ((length + 1) * divider + 1)


# The card, from urukul.py.

CHANNELS_PER_CARD = 4
ALL_CHANNELS = 0b1111  # One bit for each channel.

# The chip selects.
SELECT_CONFIG = 1
SELECT_ATTENUATORS = 2
SELECT_SEVERAL_DDS = 3
SELECT_FIRST_DDS = 4
DDS_SELECTS = range(SELECT_FIRST_DDS, SELECT_FIRST_DDS + CHANNELS_PER_CARD)

# Where the fields of the status word begin. The card sends its status while it receives a
# configuration word.
STATUS_SYNC_ERRORS_SHIFT = 4
STATUS_PLL_LOCKS_SHIFT = 8
STATUS_REVISION_SHIFT = 16
STATUS_REVISION_BITS = 7

# The attenuators' word has a byte for each channel. The byte is inverted: 255 − 8 × the attenuation
# in dB.
ATTENUATION_BITS = 8
NO_ATTENUATION = 255
ATTENUATION_STEPS_PER_DB = 8

# Three pins choose which of an AD9910's eight profiles it plays.
PROFILE_PINS = 3
DEFAULT_PROFILE = 7
_FIRST_PROFILE_SHIFT = 8  # Where the pins of channel 0 lie in the configuration word.


class ConfigLayout(NamedTuple):
    """The length of the CPLD's configuration word, and the bit at which each field begins.

    The lowest four bits close the channels' RF switches. A field has the name of its CFG_ constant
    in ARTIQ's driver.
    """

    length: int
    clk_sel0: int
    clk_sel1: int
    sync_sel: int
    rst: int
    io_rst: int
    clk_div: int


# A card speaks protocol revision 8 or 9.
OLD_REVISION = 8
_LAYOUT_8 = ConfigLayout(24, clk_sel0=17, clk_sel1=21, sync_sel=18, rst=19, io_rst=20, clk_div=22)
_LAYOUT_9 = ConfigLayout(52, clk_sel0=40, clk_sel1=44, sync_sel=41, rst=42, io_rst=43, clk_div=45)
_ATTENUATOR_ENABLES_SHIFT = 47  # Only revision 9 has these.


def config_layout(revision: int) -> ConfigLayout:
    """Return the layout of the configuration word in a protocol revision."""
    return _LAYOUT_8 if revision == OLD_REVISION else _LAYOUT_9


def initial_config(revision: int, rf_sw: int, clk_sel: int, sync_sel: int, clk_div: int) -> int:
    """Return the configuration word with which the CPLD's driver starts, from its arguments.

    `rf_sw` has a bit for each RF switch that is held closed. The other three choose the source of
    the clock, the source of the SYNC pulses, and the clock's divider.
    """
    layout = config_layout(revision)
    config = rf_sw
    config |= (clk_sel & 1) << layout.clk_sel0
    config |= (clk_sel >> 1) << layout.clk_sel1
    config |= sync_sel << layout.sync_sel
    config |= clk_div << layout.clk_div
    for channel in range(CHANNELS_PER_CARD):
        config |= DEFAULT_PROFILE << profile_shift(revision, channel)
    if revision != OLD_REVISION:
        config |= ALL_CHANNELS << _ATTENUATOR_ENABLES_SHIFT
    return config


def reset_bit(revision: int) -> int:
    """Return the configuration bit that puts the DDS chips back into their state at power-up."""
    return 1 << config_layout(revision).rst


def io_reset_bit(revision: int) -> int:
    """Return the configuration bit that resets the DDS chips' serial ports."""
    return 1 << config_layout(revision).io_rst


def profile_shift(revision: int, channel: int) -> int:
    """Return the bit of the configuration word at which a channel's profile pins begin."""
    if revision == OLD_REVISION:  # All four channels share one set of pins.
        return _FIRST_PROFILE_SHIFT
    return _FIRST_PROFILE_SHIFT + PROFILE_PINS * channel


# The AD9910, from ad9910.py.

# A transfer begins with an instruction, which is a register's address and perhaps the READ bit.
INSTRUCTION_BITS = 8
REGISTER_MASK = 0x1F
READ = 0x80

# The registers' addresses. The CFRs are the control function registers.
CFR1 = 0x00
CFR2 = 0x01
CFR3 = 0x02  # This sets the PLL, which multiplies the chip's clock.
AUX_DAC = 0x03
FTW = 0x07  # The frequency tuning word.
POW = 0x08  # The phase offset word.
ASF = 0x09  # The amplitude scale factor.
SYNC = 0x0A
RAMP_LIMIT = 0x0B
RAMP_STEP = 0x0C
PROFILE_0 = 0x0E
PROFILES = range(PROFILE_0, PROFILE_0 + 2**PROFILE_PINS)

CFR1_THREE_WIRE = 1 << 1  # The chip answers on a line of its own.
CFR1_POWER_DOWN_SHIFT = 4
CFR1_POWER_DOWN = 0b1111 << CFR1_POWER_DOWN_SHIFT
CFR1_SHIFT_KEYING = 1 << 9
CFR1_AUTOCLEAR = 1 << 13  # Each IO_UPDATE restarts the phase from zero.
CFR1_RAM = 1 << 31

CFR2_NO_VALIDATION = 1 << 5  # The chip does not check the timing of its SYNC pulses.
CFR2_EFFECTIVE_FTW = 1 << 16  # Reading FTW gives the frequency that is being played.
CFR2_RAMP = 1 << 19
CFR2_SCALE_AMPLITUDE = 1 << 24  # Without this, every profile plays at full amplitude.
CFR2_INITIALISED = CFR2_SCALE_AMPLITUDE | CFR2_EFFECTIVE_FTW  # What the driver's `init` leaves.

AUX_DAC_AT_RESET = 0x7F  # The driver's `init` reads this to see that the chip is there.
SYNC_RECEIVER = 1 << 27
SYNC_WINDOW_SHIFT = 28

# A profile holds, from the bottom, the frequency, phase and amplitude words of one tone.
FTW_BITS = 32
POW_BITS = 16
FULL_ASF = 0x3FFF


def register_bits(address: int) -> int:
    """Return the length in bits of an AD9910's register."""
    if address == POW:
        return 16
    if address in PROFILES or address in (RAMP_LIMIT, RAMP_STEP):
        return 64
    return 32


def split_profile(word: int) -> tuple[int, int, int]:
    """Return the frequency, phase and amplitude words in a profile register."""
    ftw = low_bits(word, FTW_BITS)
    pow_ = low_bits(word >> FTW_BITS, POW_BITS)
    asf = (word >> (FTW_BITS + POW_BITS)) & FULL_ASF
    return ftw, pow_, asf


# The AD9912, from ad9912.py.

AD9912_INSTRUCTION_BITS = 16
# This instruction is followed by 16 bits that hold the phase word, and by the frequency word.
AD9912_TUNING = 0x61AD
AD9912_TUNING_BITS = 64
AD9912_POW_BITS = 14
AD9912_FTW_BITS = 48
# This one reads the part number, by which the driver's `init` sees that the chip is there.
AD9912_IDENTIFY = 0xA003
AD9912_PART = 0x1902
