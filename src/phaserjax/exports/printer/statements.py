"""Writes values as statements, each in the part of the program that runs as often as it changes.

There are two functions. One runs when a knob has turned, and hands values on to the other in the
channel's array `kept`. The other plays a run of samples in passes, which hand values on to each
other in the arrays `run_f` and `run_i`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from phaserjax.exports.printer import scheduling
from phaserjax.exports.printer.expressions import Stage, Value
from phaserjax.exports.printer.languages import Language
from phaserjax.exports.printer.operations import OPERATIONS

RUN_SAMPLES = 128  # The most in a run.
_UNDECLARED = ("constant", "counter", "ring")


class Assignment(NamedTuple):
    """Puts a value into one of the channel's arrays. With a `counter`, it is a loop that does so
    `size` times, from `place` on."""

    array: str
    place: Value
    value: Value
    counter: Value | None = None
    size: int = 1


class Pass(NamedTuple):
    """The lines of one loop over the samples `n` of a run.

    Attributes:
        glide: What must run at the first sample, and at each while a change glides.
        sample: What runs at every sample.
        updates: The name of the next value of each of the state's variables that it has.
        output: The name of the output, if this is its pass.
    """

    has_state: bool
    glide: list[str]
    sample: list[str]
    updates: dict[str, str]
    output: str | None


class Sections(NamedTuple):
    """
    Attributes:
        tune: What runs when a knob has turned.
        recall: What comes before a run's passes.
    """

    tune: list[str]
    recall: list[str]
    passes: list[Pass]


class Writer:
    """
    Attributes:
        kept, buffers, run: How long the arrays of these names must be.
        tables: The numbers of the constant tables that are read.
        variables: The names of the template's variables that are read.
    """

    def __init__(self, language: Language) -> None:
        self._language = language
        self._offsets: dict[Value, int] = {}
        self.kept = self.buffers = self.run = 0
        self.tables: set[int] = set()
        self.variables: set[str] = set()

    def sections(
        self,
        tuned: Sequence[Assignment],
        registers: Mapping[Value, Value],
        rings: Mapping[Value, Sequence[Assignment]],
        output: Value,
    ) -> Sections:
        """
        Args:
            tuned: What is stored when a knob has turned.
            registers: The next value of each of the state's variables.
            rings: What is stored in each ring at each sample, after it has been read.
        """
        changes = {state: [after] for state, after in registers.items()}
        changes |= {ring: _values_of(stores) for ring, stores in rings.items()}
        roots = [output, *changes, *(x for own in changes.values() for x in own)]
        late = _outside_loops(needed(roots, lambda x: x.counters or x.stage > Stage.KNOBS))
        handed = [x for x in late if x.stage <= Stage.KNOBS and x.operation != "constant"]
        tune = self.settled(tuned, handed)
        handed, member = [x for x in handed if x.operation != "buffer"], self._language.member
        self.kept = max(self.kept, len(handed))
        tune += [f"{member}kept[{i}] = {self.name(x)};" for i, x in enumerate(handed)]
        recall = [self._declared(x, f"{member}kept[{i}]") for i, x in enumerate(handed)]
        uses = {x: _inputs([*x.operands, *changes.get(x, ())]) for x in late if _is_played(x)}
        return Sections(tune, recall, list(self._passes(uses, registers, rings, output)))

    def settled(self, stores: Sequence[Assignment], others: Sequence[Value] = ()) -> list[str]:
        """Lines that work out values which do not change within a run, and store some."""
        values = _outside_loops(needed([*_values_of(stores), *others], lambda x: True))
        return [*self._defined(values), *self._stored(stores)]

    def _passes(
        self,
        uses: Mapping[Value, list[Value]],
        registers: Mapping[Value, Value],
        rings: Mapping[Value, Sequence[Assignment]],
        output: Value,
    ) -> Iterator[Pass]:
        """`uses` has what each value of a sample is worked out from, and a state's next one too."""
        needs = {value: set(filter(_is_played, own)) for value, own in uses.items()}
        for value, own in uses.items():  # A ring, its readers and its buffer are in one pass.
            for x in own:
                if x in rings or (x.operation == "buffer" and value in rings and x in needs):
                    needs[x].add(value)
        numbers = scheduling.passes(needs, {*registers, *rings})
        crossing = [x for v in uses for x in uses[v] if x in numbers and numbers[x] < numbers[v]]
        places = {
            x: f"run_{'f' if x.kind == 'f' else 'i'}[{RUN_SAMPLES * i} + n]"
            for i, x in enumerate(dict.fromkeys(crossing))
        }
        self.run = max(self.run, RUN_SAMPLES * len(places))
        for number in sorted({0, *numbers.values()}):
            own = [x for x in uses if numbers[x] == number]
            has_output = numbers.get(output, 0) == number
            used = dict.fromkeys([*(x for v in own for x in uses[v]), *[output] * has_output])
            gliding = needed(used, lambda x: x.counters or x.stage == Stage.GLIDE)
            sample = [self._declared(x, places[x]) for x in used if numbers.get(x, number) < number]
            sample += self._defined(own)
            sample += [f"{places[x]} = {self.name(x)};" for x in own if x in places]
            sample += self._stored([store for x in own for store in rings.get(x, ())])
            yield Pass(
                bool(number % 2),
                list(self._defined(x for x in _outside_loops(gliding) if x.stage == Stage.GLIDE)),
                sample,
                {x.detail: self.name(registers[x]) for x in own if x in registers},
                self.name(output) if has_output else None,
            )

    def name(self, value: Value) -> str:
        if value.is_constant:
            return self._language.literal(value.detail, value.kind)
        return f"k{value.detail}" if value.operation == "counter" else f"v{value.number}"

    def _stored(self, stores: Sequence[Assignment]) -> Iterator[str]:
        for array, index, value, counter, count in stores:
            place = self.name(index) + (f" + {self.name(counter)}" if counter else "")
            line = f"{self._language.member}{array}[{place}] = {self.name(value)};"
            yield from self._looped(counter, count, value, line) if counter else [line]

    def _defined(self, values: Iterable[Value]) -> Iterator[str]:
        for value in values:
            if value.operation == "reduce":
                yield from self._reduction(value)
            elif value.operation == "buffer":
                (counter, item), self._offsets[value] = value.operands, self.buffers
                self.buffers += value.detail
                line = f"{self._in_buffer(value, counter)} = {self.name(item)};"
                yield from self._looped(counter, value.detail, item, line)
            elif value.operation not in _UNDECLARED:
                yield self._declared(value, self._expression(value))

    def _reduction(self, value: Value) -> Iterator[str]:
        (counter, item), (operation, count) = value.operands, value.detail
        total, term = self.name(value), self.name(item)
        joined = getattr(OPERATIONS[value.kind][operation], self._language.name).format(total, term)
        yield f"{self._language.changing[value.kind]} {total} = 0;"
        line = f"{total} = {self.name(counter)} ? ({joined}) : {term};"
        yield from self._looped(counter, count, item, line)

    def _looped(self, counter: Value, count: int, item: Value, last: str) -> Iterator[str]:
        inside = [
            x
            for x in needed([item], lambda x: counter in x.counters)
            if max(x.counters, key=lambda own: own.detail, default=None) is counter
        ]
        k = self.name(counter)
        yield f"for ({self._language.changing['i']} {k} = 0; {k} < {count}; {k}++) {{"
        yield from (f"    {line}" for line in [*self._defined(inside), last])
        yield "}"

    def _declared(self, value: Value, expression: str) -> str:
        return f"{self._language.fixed[value.kind]} {self.name(value)} = {expression};"

    def _expression(self, value: Value) -> str:
        operands = [self.name(x) for x in value.operands]
        match value.operation:
            case "variable":
                self.variables.add(value.detail)
                return value.detail
            case "read":
                return f"{self._language.member}{value.detail}[{operands[0]}]"
            case "remembered":
                return f"{self._language.member}rings[{value.operands[0].detail} + {operands[1]}]"
            case "lookup":
                self.tables.add(value.detail)
                return f"table{value.detail}[{operands[0]}]"
            case "buffered":
                return self._in_buffer(*value.operands)
        operation = OPERATIONS[value.operands[-1].kind][value.operation]
        return getattr(operation, self._language.name).format(*operands)

    def _in_buffer(self, buffer: Value, index: Value) -> str:
        return f"{self._language.member}buffers[{self._offsets[buffer]} + {self.name(index)}]"


def _values_of(stores: Sequence[Assignment]) -> list[Value]:
    return [x for store in stores for x in (store.place, store.value)]


def needed(roots: Iterable[Value], is_opened: Callable[[Value], object]) -> list[Value]:
    """The roots, and the operands of each value that `is_opened`, in an order that works."""
    found = set(roots)
    waiting = list(found)
    while waiting:
        value = waiting.pop()
        new = set(value.operands) - found if is_opened(value) else set()
        found |= new
        waiting += new
    return sorted(found, key=lambda value: value.number)


def _outside_loops(values: Iterable[Value]) -> list[Value]:
    return [x for x in values if not x.counters]


def _inputs(operands: Iterable[Value]) -> list[Value]:
    """These, but for any within a loop, what that loop takes from outside."""
    return _outside_loops(needed(operands, lambda x: x.counters))


def _is_played(value: Value) -> bool:
    return value.stage == Stage.SAMPLE
