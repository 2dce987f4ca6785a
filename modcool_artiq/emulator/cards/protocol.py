"""The register map and bit fields that Urukul's drivers and the emulated card agree on."""

SPI_CONFIG = 1  # The address of a bus's configuration; its data go to 0.
SPI_END, SPI_INPUT, SPI_CS_POLARITY = 2, 4, 8
SELECT_CONFIG, SELECT_ATTENUATORS, SELECT_FIRST_DDS = 1, 2, 4

# The AD9910's registers, and the bit of an instruction that reads one.
CFR1, CFR2, CFR3, FTW, PROFILE_0, READ = 0x00, 0x01, 0x02, 0x07, 0x0E, 0x80
AUX_DAC, AUX_DAC_AT_RESET, SYNC, SYNC_RECEIVER = 0x03, 0x7F, 0x0A, 1 << 27
CFR1_AUTOCLEAR, CFR1_POWER_DOWN, CFR1_THREE_WIRE = 1 << 13, 0xF << 4, 2
CFR2_SCALE_AMPLITUDE, CFR2_EFFECTIVE_FTW, CFR2_NO_VALIDATION = 1 << 24, 1 << 16, 1 << 5
CFR2_INITIALISED = CFR2_SCALE_AMPLITUDE | CFR2_EFFECTIVE_FTW
DEFAULT_PROFILE, PROFILES = 7, range(PROFILE_0, PROFILE_0 + 8)
# The AD9912's instruction that streams its phase and frequency words.
AD9912_TUNING = 0x61AD
# The one that reads its part number, and that number.
AD9912_IDENTIFY, AD9912_PART = 0xA003, 0x1902


def spi_setting(word: int) -> tuple[int, int, int]:
    """Return the length, clock divider and chip select in an SPI master's configuration."""
    return (word >> 8 & 31) + 1, (word >> 16 & 255) + 2, word >> 24


def spi_word(flags: int, length: int, divider: int, select: int) -> int:
    """Return an SPI master's configuration."""
    return flags | length - 1 << 8 | divider - 2 << 16 | select << 24


def register_bits(address: int) -> int:
    """Return the length of an AD9910 register."""
    return 16 if address == 0x08 else 64 if address in (0x0B, 0x0C, *PROFILES) else 32


def transfer_mu(length: int, divider: int) -> int:
    """Return the time that the SPI master takes to shift `length` bits."""
    return 8 * ((length + 1) * divider + 1)


def initial_config(revision: int, rf_sw: int, clk_sel: int, sync_sel: int, clk_div: int) -> int:
    """Return the CPLD's configuration word as its driver starts out."""
    if revision == 8:
        clock = (clk_sel & 1) << 17 | (clk_sel >> 1) << 21 | sync_sel << 18 | clk_div << 22
        return rf_sw | DEFAULT_PROFILE << 8 | clock
    clock = (clk_sel & 1) << 40 | (clk_sel >> 1) << 44 | sync_sel << 41 | clk_div << 45
    return rf_sw | 0xFFF << 8 | clock | 0xF << 47


def config_bits(revision: int) -> int:
    """Return the length of that word."""
    return 24 if revision == 8 else 52


def reset_bit(revision: int) -> int:
    """Return the bit of that word that returns the DDS chips to their state at power-up."""
    return 1 << (19 if revision == 8 else 42)


def io_reset_bit(revision: int) -> int:
    """Return the bit of that word that resets the DDS chips' serial ports."""
    return 1 << (20 if revision == 8 else 43)


def profile_shift(revision: int, channel: int) -> int:
    """Return where a channel's profile pins lie in that word; revision 8 has one set for all."""
    return 8 if revision == 8 else 8 + 3 * channel
