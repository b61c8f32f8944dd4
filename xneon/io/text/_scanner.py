"""Tells plain lines from odd ones, and finds the cells of the plain.

A plain line has one cell for each column, in printable ASCII, and a number or a gap in each column
of numbers. It can mean one thing only. All other lines are left to the careful reader.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from xneon._typing import Array
from xneon.compiler._jit import jit

# The kinds of column. A label is text in which `NA` is no gap.
NUMBER, TEXT, LABEL = 0, 1, 2
LONGEST_GAP = 7
# So many bytes are looked at together, one bit each. The data must be followed by as many zeros.
WINDOW = 64
_COPIED = 32

# A cell is noted as the place where it ends, above these bits. One like -12.5 has neither doubt.
_BITS, _ENDS_LINE, _NOT_SIMPLE, _NOT_CLEAN, _GAP = 4, 1, 2, 4, 8

_NEWLINE, _RETURN, _SPACE, _QUOTE, _HASH, _PLUS, _MINUS, _ZERO, _NINE = b'\n\r "#+-09'
_COMMA, _TICK, _E, _CAPITAL_E, _TILDE = b",`eE~"
_NONE, _ONE = np.uint64(0), np.uint64(1)


def _address(context: Any, builder: Any, kind: Any, array: Any, place: Any) -> Any:
    first = context.make_array(kind)(context, builder, array).data
    return builder.gep(first, [place], source_etype=ir.IntType(8))


@intrinsic  # type: ignore[untyped-decorator]
def _between(_: Any, data: Any, at: Any, low: Any, high: Any) -> Any:
    """A bit for each byte of a window that is from `low` to `high`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), WINDOW)
        window = builder.load(_address(context, builder, data, *args[:2]), align=1, typ=vector)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), WINDOW), None)
        limits = (builder.insert_element(vector(None), n, ir.IntType(32)(0)) for n in args[2:])
        lows, highs = (builder.shuffle_vector(limit, limit, lanes) for limit in limits)
        inside = builder.icmp_unsigned("<=", builder.sub(window, lows), builder.sub(highs, lows))
        return builder.bitcast(inside, ir.IntType(WINDOW))

    return types.uint64(data, types.int64, types.uint8, types.uint8), emit


@intrinsic  # type: ignore[untyped-decorator]
def _lowest_bit(_: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), emit


@intrinsic  # type: ignore[untyped-decorator]
def _copy(_: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
    """A fixed number of bytes, which takes one instruction and no branch."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        into = _address(context, builder, target, *args[2:])
        what = [into, _address(context, builder, source, *args[:2]), ir.IntType(64)(_COPIED)]
        move = builder.module.declare_intrinsic("llvm.memmove", [each.type for each in what])
        builder.call(move, [*what, ir.IntType(1)(0)])

    return types.void(source, types.int64, target, types.int64), emit


@jit
def find_cells(data: Array, separator: int, mark: int, cells: Array) -> tuple[int, int, bool]:
    """Note the cells. Count them and the lines, and tell if a carriage return stands alone."""
    at, count, lines, lone, long, open_quote = 0, _NONE, 0, False, 0, _NONE
    while at < len(data) - WINDOW:
        # A window begins with a cell, or else goes on with a `long` one.
        newlines = _between(data, at, _NEWLINE, _NEWLINE)
        quoted = quotes = _between(data, at, _QUOTE, _QUOTE)
        for power in range(6):
            quoted ^= quoted << (_ONE << np.uint64(power))
        quoted ^= _NONE - open_quote
        ends = _between(data, at, separator, separator) & ~quoted
        if separator == _SPACE:
            ends &= ~((ends | newlines) << _ONE | _ONE)
        # A line ends even where a quotation is open, and then so does the window.
        unclosed = newlines & quoted
        ends = (ends | newlines) & (unclosed ^ unclosed - _ONE)
        returns = _between(data, at, _RETURN, _RETURN)
        lone |= returns << _ONE & ~newlines != _NONE
        opening, closing = ends << _ONE | _ONE, ends | returns

        digits, marks = _between(data, at, _ZERO, _NINE), _between(data, at, mark, mark)
        signs = _between(data, at, _MINUS, _MINUS)
        not_simple = ~(digits | marks | signs | closing) | opening & closing | signs & ~opening
        # The sum carries a bit across the digits after a mark, to any second one.
        not_simple |= (marks | signs) << _ONE & ~digits | (marks << _ONE) + digits & marks
        if mark == _COMMA:
            zeros = _between(data, at, _ZERO, _ZERO)
            not_simple |= (zeros & (opening | signs << _ONE)) << _ONE & digits
        not_clean = ~(_between(data, at, _SPACE, _TILDE) | closing)
        not_clean |= quotes & ~(opening | closing >> _ONE)

        end, passed = WINDOW - 2, _NONE
        while ends:
            end, own = _lowest_bit(ends), (ends ^ ends - _ONE) & ~passed
            last = newlines & own != _NONE
            cells[count] = (
                at + end << _BITS
                | last * _ENDS_LINE
                | (not_simple & own != _NONE) * _NOT_SIMPLE
                | (not_clean & own != _NONE) * _NOT_CLEAN
                | long
            )
            count, lines, long = count + _ONE, lines + last, 0
            ends, passed = ends & ends - _ONE, passed | own
        long = 0 if passed else _NOT_SIMPLE | _NOT_CLEAN
        open_quote = _NONE if passed else quoted >> np.uint64(end) & _ONE
        at += end + 1
    return int(count), lines, lone


@jit
def judge_lines(
    data: Array,
    cells: Array,
    kinds: Array,
    separator: int,
    mark: int,
    gaps: Array,
    ends: Array,
    firsts: Array,
) -> None:
    """Note where each line ends, and its first cell if it is plain, else -1.

    `gaps` are the words for a gap, each packed into one number.
    """

    def past_digits(at: int) -> int:
        while _ZERO <= data[at] <= _NINE:
            at += 1
        return at

    def is_number(start: int, stop: int) -> bool:
        start += data[start] == _PLUS or data[start] == _MINUS
        at = past_digits(start)
        digits = at - start
        # As in "+0020,1", which is a value and a code.
        padded = mark == _COMMA and digits > 1 and data[start] == _ZERO
        if data[at] == mark and at < stop:
            at = past_digits(at + 1)
            digits = at - start - 1
        if data[at] == _E or data[at] == _CAPITAL_E:
            start = at + 1 + (data[at + 1] == _PLUS or data[at + 1] == _MINUS)
            at = past_digits(start)
            digits *= at - start
        return at == stop and digits > 0 and not padded

    width, first, begin = len(kinds), 0, 0
    for line in range(len(ends)):
        plain, blanks = data[begin] != _HASH and data[begin] != _TICK, 0
        cell, note = first - 1, 0
        while not note & _ENDS_LINE:
            cell += 1
            note, column = cells[np.uint64(cell)], cell - first
            if column < width and not (note & _NOT_SIMPLE | kinds[np.uint64(column)]):
                continue
            start, stop = (cells[cell - 1] >> _BITS) + 1 if cell else 0, note >> _BITS
            stop -= stop > start and data[stop - 1] == _RETURN
            while start < stop and data[start] == _SPACE:
                start += 1
            if column >= width:
                plain &= start == stop
                continue
            if stop - start > 1 and data[start] == _QUOTE and data[stop - 1] == _QUOTE:
                start, stop = start + 1, stop - 1
                plain &= data[start] != _SPACE
            if kinds[column] != NUMBER:
                plain &= start == stop or (data[start] != _QUOTE and data[stop - 1] != _QUOTE)
                for at in range(start, stop if note & _NOT_CLEAN else start):
                    plain &= _SPACE <= data[at] <= _TILDE and data[at] != _QUOTE
                blanks += kinds[column] == TEXT or start == stop or data[start] == separator
            elif not is_number(start, stop):
                word, known = 0, start == stop
                for at in range(start, min(stop, start + LONGEST_GAP + 1)):
                    word = word << 8 | max(data[at], 1)
                for number in range(len(gaps)):
                    known |= gaps[number] == word
                plain, blanks, cells[cell] = plain and known, blanks + 1, note | _GAP
        ends[line] = note >> _BITS
        firsts[line] = first if plain and blanks < width <= cell + 1 - first else -1
        first, begin = cell + 1, (note >> _BITS) + 1


@jit
def gather(
    data: Array,
    cells: Array,
    firsts: Array,
    columns: Array,
    gap: Array,
    edges: Array,
    letters: Array,
) -> None:
    """Put the cells of one column after another into `letters`, and note where each ends.

    An odd line has a `gap`.
    """
    at = edges[0] = 0
    for number in range(len(columns)):
        ends = edges[number * len(firsts) + 1 :]
        for line in range(len(firsts)):
            cell = firsts[line] + columns[number]
            note = cells[np.uint64(cell)] if firsts[line] >= 0 else _GAP
            if note & _GAP:
                for n in range(len(gap)):
                    letters[at + n] = gap[n]
                at = ends[line] = at + len(gap)
                continue
            start, stop = (cells[np.uint64(cell - 1)] >> _BITS) + 1 if cell else 0, note >> _BITS
            if note & (_NOT_SIMPLE | _ENDS_LINE):
                stop -= stop > start and data[stop - 1] == _RETURN
                while start < stop and data[start] == _SPACE:
                    start += 1
                if start < stop and data[start] == _QUOTE:
                    start, stop = start + 1, stop - 1
            _copy(data, start, letters, at)
            for more in range(_COPIED, stop - start, _COPIED):
                _copy(data, start + more, letters, at + more)
            at = ends[line] = at + stop - start
