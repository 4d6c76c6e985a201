"""Writes BPF instructions (RFC 9669) for a little-endian machine, so that no compiler is needed."""

import struct
from enum import Enum
from typing import Literal, NamedTuple

Size = Literal[1, 2, 4, 8]
Comparison = Literal["==", "!=", ">", ">=", "<=", "&"]

_SIZES = {1: 0x10, 2: 0x08, 4: 0x00, 8: 0x18}
_COMPARISONS = {"==": 0x10, ">": 0x20, ">=": 0x30, "&": 0x40, "!=": 0x50, "<=": 0xB0}
_FROM_REGISTER = 0x08
_MAP_DESCRIPTOR = 1


class Register(Enum):
    """A call takes its arguments in R1 to R5, spoils those, and leaves its result in R0."""

    R0 = 0
    R1 = 1
    R2 = 2
    R3 = 3
    R4 = 4
    R6 = 6
    R7 = 7
    R8 = 8
    R9 = 9
    STACK = 10


class _Instruction(NamedTuple):
    """`offset` may be the label to jump to."""

    opcode: int
    target: int = 0
    source: int = 0
    offset: int | str = 0
    constant: int = 0


class Assembler:
    def __init__(self) -> None:
        self._instructions: list[_Instruction] = []
        self._labels: dict[str, int] = {}

    def label(self, name: str) -> None:
        self._labels[name] = len(self._instructions)

    def move(self, target: Register, value: Register | int) -> None:
        self._operate(0xB7, target, value)

    def point(self, target: Register, base: Register, offset: int) -> None:
        """target = base + offset"""
        self.move(target, base)
        self._operate(0x07, target, offset)

    def mask(self, target: Register, bits: int) -> None:
        self._operate(0x57, target, bits)

    def load(self, target: Register, size: Size, base: Register, offset: int) -> None:
        self._instructions.append(_Instruction(0x61 | _SIZES[size], target.value, base.value, offset))

    def store(self, size: Size, base: Register, offset: int, value: Register | int) -> None:
        if isinstance(value, Register):
            self._instructions.append(_Instruction(0x63 | _SIZES[size], base.value, value.value, offset))
        else:
            self._instructions.append(_Instruction(0x62 | _SIZES[size], base.value, 0, offset, value))

    def load_map(self, target: Register, descriptor: int) -> None:
        self._instructions.append(_Instruction(0x18, target.value, _MAP_DESCRIPTOR, 0, descriptor))
        self._instructions.append(_Instruction(0))

    def jump(self, label: str) -> None:
        self._instructions.append(_Instruction(0x05, offset=label))

    def jump_if(self, left: Register, comparison: Comparison, right: Register | int, label: str) -> None:
        """Numbers are unsigned. With "&" it jumps if they have a bit in common."""
        self._operate(0x05 | _COMPARISONS[comparison], left, right, label)

    def call(self, helper: int) -> None:
        self._instructions.append(_Instruction(0x85, constant=helper))

    def exit(self) -> None:
        self._instructions.append(_Instruction(0x95))

    def to_bytes(self) -> bytes:
        code = bytearray()
        for place, (opcode, target, source, offset, constant) in enumerate(self._instructions):
            distance = self._labels[offset] - place - 1 if isinstance(offset, str) else offset
            code += struct.pack("<BBhi", opcode, source << 4 | target, distance, constant)
        return bytes(code)

    def _operate(self, opcode: int, target: Register, value: Register | int, offset: int | str = 0) -> None:
        if isinstance(value, Register):
            self._instructions.append(_Instruction(opcode | _FROM_REGISTER, target.value, value.value, offset))
        else:
            self._instructions.append(_Instruction(opcode, target.value, 0, offset, value))
