"""Count the kernels of a compiled program, and the bytes that they touch, from XLA's text."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

# These only name or reinterpret memory, or wait for a copy that is counted where it starts.
_FREE = re.compile(
    "parameter|constant|tuple|get-tuple-element|bitcast|opt-barrier|after-all|.*-done|async-update"
)
_FREE_CALLS = 'custom_call_target="(AllocateBuffer|ConcatBitcast)"'
_PARTIAL_READS = "slice", "dynamic-slice", "gather"
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}  # the place of the new values
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([\w-]+)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"(pred|[a-z]+\d+)\[([\d,]*)\](\{[^}]*\})?")


class Buffer(NamedTuple):
    size: int  # in bytes
    is_on_chip: bool  # in a TPU's vector memory


class Instruction(NamedTuple):
    name: str
    buffers: list[Buffer]
    kind: str
    operands: list[str]
    text: str

    @property
    def size(self) -> int:
        return sum(buffer.size for buffer in self.buffers)

    def calls(self, role: str) -> str:
        return re.search(rf"{role}=%([^\s,}}]+)", self.text)[1]


class Cost(NamedTuple):
    kernels: float = 0
    bytes: float = 0
    main_bytes: float = 0  # the bytes that are not on the chip
    cycles: float = 0  # the TPU compiler's estimate, which leaves out gathers and scatters

    def times(self, factor: float) -> "Cost":
        return Cost(*(factor * part for part in self))


def total(costs: list[Cost]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


class Program:
    """A loop counts once for each trip, or once if XLA cannot tell how many it makes.

    A conditional counts as its cheapest branch, which is the one that most steps take.
    """

    def __init__(self, text: str) -> None:
        self.parts: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
                part = self.parts["entry" if head[1] else head[2]] = {}
            elif found := _INSTRUCTION.match(line):
                name, shape, kind, operands, _ = found.groups()
                buffers = [_buffer(*array) for array in _ARRAY.findall(shape)]
                part[name] = Instruction(
                    name, buffers, kind, re.findall(r"%([^\s,]+)", operands), line
                )

    def loops(self, name: str = "entry") -> Iterator[Instruction]:
        """All loops, each before those within it."""
        for instruction in self.parts[name].values():
            if instruction.kind == "while":
                yield instruction
                yield from self.loops(instruction.calls("body"))
            elif instruction.kind == "call":
                yield from self.loops(instruction.calls("to_apply"))

    def trips(self, loop: Instruction) -> int | None:
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.text):
            return int(known[1])
        # The TPU compiler does not say, but `scan` compares its counter with a constant.
        test = list(self.parts[loop.calls("condition")].values())
        work = [x.kind for x in test if not _FREE.fullmatch(x.kind)]
        limits = re.findall(r"constant\((\d+)\)", "".join(x.text for x in test))
        return int(limits[0]) if work == ["compare"] and len(limits) == 1 else None

    def one_trip(self, loop: Instruction) -> Cost:
        roles = ["body"] + ["condition"] * (self.trips(loop) is None)
        return total([self.cost(loop.calls(role)) for role in roles])

    def cost(self, name: str = "entry") -> Cost:
        part = self.parts[name]
        return total([self.cost_of(instruction, part) for instruction in part.values()])

    def cost_of(self, instruction: Instruction, part: dict[str, Instruction]) -> Cost:
        if _FREE.fullmatch(instruction.kind) or re.search(_FREE_CALLS, instruction.text):
            return Cost()
        if instruction.kind == "while":
            return self.one_trip(instruction).times(self.trips(instruction) or 1)
        if instruction.kind == "call":
            return self.cost(instruction.calls("to_apply"))
        if instruction.kind == "conditional":
            names = re.findall(r"%([^\s,}]+)", instruction.text.partition("_computation")[2])
            return min(self.cost(name) for name in names if name in self.parts)
        touched = self._touched(instruction, [part[name] for name in instruction.operands])
        cycles = re.search(r'"estimated_cycles":"(\d+)"', instruction.text)
        return Cost(
            1,
            sum(buffer.size for buffer in touched),
            sum(buffer.size for buffer in touched if not buffer.is_on_chip),
            int(cycles[1]) if cycles else 0,
        )

    def _touched(self, kernel: Instruction, operands: list[Instruction]) -> list[Buffer]:
        """A gather reads no more than it returns, and an update in place writes only its values."""
        inputs = [buffer for operand in operands for buffer in operand.buffers[:1]]
        if kernel.kind.endswith("-start"):  # Its result lists both ends of the copy.
            ends = kernel.buffers[:2]
            return [end._replace(size=min(x.size for x in ends)) for end in ends]
        body, names = {x.name: x for x in [*operands, kernel]}, kernel.operands
        if kernel.kind == "fusion":
            body = self.parts[kernel.calls("calls")]
            parameters = (x for x in body.values() if x.kind == "parameter")
            order = {int(re.search(r"parameter\((\d+)\)", x.text)[1]): x.name for x in parameters}
            names = [order[at] for at in sorted(order)]
        pairs = zip(inputs, names, strict=True)
        reads = [x._replace(size=min(x.size, _bytes_read(body, name))) for x, name in pairs]
        writes = list(kernel.buffers)
        for update in (x for x in body.values() if x.kind in _UPDATES):
            values = body.get(update.operands[_UPDATES[update.kind]])
            for at in [at for at, x in enumerate(writes) if values and x.size == update.size][:1]:
                writes[at] = writes[at]._replace(size=min(values.size, update.size))
        return reads + writes


def _bytes_read(body: dict[str, Instruction], name: str) -> float:
    """How much of a value the operations of one kernel read."""
    size = 0.0
    for user in (x for x in body.values() if name in x.operands):
        if user.kind in ("bitcast", "reshape"):
            is_result = not any(user.name in x.operands for x in body.values())
            size += math.inf if is_result else _bytes_read(body, user.name)
        elif user.operands[0] == name and user.kind in _PARTIAL_READS:
            size += user.size
        elif user.operands[0] != name or user.kind not in _UPDATES:
            return math.inf
    return size


def _buffer(kind: str, shape: str, layout: str) -> Buffer:
    bits = 8 if kind == "pred" else int(re.sub(r"\D", "", kind))
    size = math.prod(int(x) for x in shape.split(",") if x) * bits // 8
    return Buffer(size, "S(" in layout)
