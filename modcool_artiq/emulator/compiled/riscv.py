"""The registers of 32-bit RISC-V, and the few instructions that the emulator writes itself.

Each function returns one instruction, encoded as in the RISC-V instruction set manual.
"""

from modcool_artiq.emulator.cards.rtio import low_bits

# Registers, by their numbers in an instruction.
ZERO = 0  # This always reads 0.
RA = 1  # The return address.
SP = 2  # The stack pointer.
T0 = 5  # T0 and T1 are temporaries, which any call may overwrite.
T1 = 6
A0 = 10  # A call's arguments begin here, and so does its result.
A1 = 11
FA0 = 10  # The same, among the floating-point registers.
# There are this many integer registers, and as many floating-point ones. In the tables by which a
# stack is unwound, the floating-point ones are numbered after the others.
REGISTER_COUNT = 32
# A call passes this many words in registers, and any more on the stack.
ARGUMENT_REGISTERS = 8

INSTRUCTION_BYTES = 4

# The bit at which each field of an instruction begins.
_RD = 7  # The register for the result.
_RS1 = 15  # The registers of the two operands.
_RS2 = 20
_IMMEDIATE = 20  # A constant.
# A store has no result. Its constant is split, with the low five bits in place of that register.
_STORE_LOW_BITS = 5
_STORE_HIGH = 25

# The fixed bits of each instruction, under its name in the manual.
_LUI = 0x0037
_ADDI = 0x0013
_JALR = 0x0067
_LW = 0x2003
_SW = 0x2023
_FLD = 0x3007
_FSD = 0x3027
_CSRRS = 0x2073
WFI = 0x1050_0073  # Wait for an interrupt. The emulated processor stops at it.

# The floating-point unit is off until these bits of the status register are set.
_MSTATUS = 0x300
MSTATUS_FLOATS_ON = 0x6000


def load_upper(register: int, value: int) -> int:
    """Put a multiple of 4096 into a register."""
    return value | register << _RD | _LUI


def load_small(register: int, value: int) -> int:
    """Put a number from 0 to 2047 into a register."""
    return value << _IMMEDIATE | ZERO << _RS1 | register << _RD | _ADDI


def jump_to(register: int) -> int:
    """Go on at the address in a register."""
    return register << _RS1 | ZERO << _RD | _JALR


def set_status_bits(register: int) -> int:
    """Set those bits of the status register that are set in a register."""
    return _MSTATUS << _IMMEDIATE | register << _RS1 | ZERO << _RD | _CSRRS


def load_word(register: int, base: int, offset: int) -> int:
    """Load an integer register from `offset` bytes past the address in the register `base`."""
    return _load(_LW, register, base, offset)


def load_double(register: int, base: int, offset: int) -> int:
    """Load a floating-point register from `offset` bytes past the address in `base`."""
    return _load(_FLD, register, base, offset)


def store_word(register: int, base: int, offset: int) -> int:
    """Store an integer register at `offset` bytes past the address in the register `base`."""
    return _store(_SW, register, base, offset)


def store_double(register: int, base: int, offset: int) -> int:
    """Store a floating-point register at `offset` bytes past the address in `base`."""
    return _store(_FSD, register, base, offset)


def _load(operation: int, register: int, base: int, offset: int) -> int:
    return offset << _IMMEDIATE | base << _RS1 | register << _RD | operation


def _store(operation: int, register: int, base: int, offset: int) -> int:
    high = offset >> _STORE_LOW_BITS
    low = low_bits(offset, _STORE_LOW_BITS)
    return high << _STORE_HIGH | register << _RS2 | base << _RS1 | low << _RD | operation
