"""Find the cells of delimited text with compiled loops, and tell plain lines from irregular ones.

A plain line has one cell for each column, in printable ASCII, and each column of numbers holds a
number or a missing-value marker. Such a line can mean one thing only. All other lines are
irregular, and are left to the careful reader.

There are three loops. ``find_cells`` notes where each cell ends, ``classify_lines`` decides which
lines are plain, and ``gather_cells`` copies the text of the wanted columns for pyarrow to convert.

``find_cells`` takes a window of 64 bytes at a time, and describes it by masks: 64-bit integers with
one bit for each byte, the first byte in the lowest bit. The examples write a mask below its text,
so the lowest bit is on the left, and ``<< 1`` moves every bit to the next byte on the right::

    text     12.5,-3
    digits   11.1..1

All compiled code must stay in this file, whose text is the key of the cached machine code.
"""

from typing import Any, TypeAlias, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from xneon._typing import Array
from xneon.compiler._jit import Function, jit

# The kinds of column. A label is text in which `NA` does not mark a missing value. NUMBER must be
# 0.
NUMBER, TEXT, LABEL = 0, 1, 2
# The longest missing-value marker, in bytes. Markers are compared as one 64-bit integer each.
LONGEST_MARKER = 7
# The bytes that are looked at together. The data must be followed by as many zeros.
WINDOW = 64
_COPIED_AT_ONCE = 32

# A packed cell is one integer: the position of the separator or newline that ends the cell, shifted
# left by _FLAG_BITS, and these flags. A cell such as -12.5 has neither _NOT_SIMPLE nor _NOT_CLEAN.
_FLAG_BITS = 4
_ENDS_LINE = 1
_NOT_SIMPLE = 2  # It may be something other than a simple decimal number.
_NOT_CLEAN = 4  # It may hold a byte that is not printable ASCII, or a quotation mark in its middle.
_MISSING = 8  # It is in a column of numbers, and holds no number.

_NEWLINE, _RETURN, _SPACE, _QUOTE, _HASH, _PLUS, _MINUS, _ZERO, _NINE = b'\n\r "#+-09'
_COMMA, _BACKTICK, _E, _CAPITAL_E, _TILDE = b",`eE~"
# Numba would make a signed integer or a float of a mask that meets a plain 0 or 1.
_NO_BITS, _ONE = np.uint64(0), np.uint64(1)

# The bytes of a text in compiled code, as `_pointer_to` gives them.
_Text: TypeAlias = Array


def _inlined(function: Function) -> Function:
    """Make a function a step of the compiled loops that call it, at no cost for the call."""
    return cast(Function, register_jitable(forceinline=True)(function))


# The machine operations that Numba lacks. Each returns its signature and its code generator.


@intrinsic  # type: ignore[untyped-decorator]
def _pointer_to(_: Any, array: Any) -> Any:
    """Return a pointer to the first item of a contiguous array, which is indexed like the array.

    The inlined helpers take pointers, since Numba counts references whenever it passes an array on.
    That would make ``_is_number`` several times slower.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


def _address(builder: Any, pointer: Any, position: Any) -> Any:
    """Emit the LLVM code for the address of the byte ``pointer[position]``."""
    return builder.gep(pointer, [position], source_etype=ir.IntType(8))


@intrinsic  # type: ignore[untyped-decorator]
def _bytes_between(_: Any, text: Any, start: Any, low: Any, high: Any) -> Any:
    """Test the 64 bytes of ``text`` from ``start`` on for values from ``low`` to ``high``.

    Return a mask with one bit for each byte, the first byte in the lowest bit.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = ir.VectorType(ir.IntType(8), WINDOW)
        window = builder.load(_address(builder, *args[:2]), align=1, typ=vector)

        def in_every_lane(byte: Any) -> Any:
            in_first_lane = builder.insert_element(vector(None), byte, ir.IntType(32)(0))
            zeros = ir.Constant(ir.VectorType(ir.IntType(32), WINDOW), None)
            return builder.shuffle_vector(in_first_lane, in_first_lane, zeros)

        lows, highs = in_every_lane(args[2]), in_every_lane(args[3])
        # A byte below `low` wraps around to a large number, so one comparison tests both limits.
        inside = builder.icmp_unsigned("<=", builder.sub(window, lows), builder.sub(highs, lows))
        return builder.bitcast(inside, ir.IntType(WINDOW))

    return types.uint64(text, types.int64, types.uint8, types.uint8), emit


@intrinsic  # type: ignore[untyped-decorator]
def _first_position(_: Any, mask: Any) -> Any:
    """Return the position of the lowest set bit of a mask, which must not be 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Count the trailing zeros. The 1 lets LLVM assume that the mask is not 0.
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.uint64), emit


@intrinsic  # type: ignore[untyped-decorator]
def _copy_fixed(_: Any, source: Any, source_start: Any, target: Any, target_start: Any) -> Any:
    """Copy ``_COPIED_AT_ONCE`` bytes. A fixed number takes one instruction and no branch."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        arguments = [
            _address(builder, *args[2:]),
            _address(builder, *args[:2]),
            ir.IntType(64)(_COPIED_AT_ONCE),
        ]
        move = builder.module.declare_intrinsic("llvm.memmove", [arg.type for arg in arguments])
        is_volatile = ir.IntType(1)(0)
        builder.call(move, [*arguments, is_volatile])

    return types.void(source, types.int64, target, types.int64), emit


# Steps on masks.


@_inlined
def _after(mask: np.uint64) -> np.uint64:
    """Move each bit of a mask, which has a bit for each byte of a text, to the next byte."""
    return mask << _ONE


@_inlined
def _before(mask: np.uint64) -> np.uint64:
    """Move each bit of a mask, which has a bit for each byte of a text, to the previous byte."""
    return mask >> _ONE


@_inlined
def _through_first(mask: np.uint64) -> np.uint64:
    """Set all bits up to and including the lowest set bit of ``mask``, or all 64 if it is 0.

    Subtracting 1 flips just those bits. The lowest bit is on the left here::

        mask       ...1..1
        mask - 1   111...1
        result     1111...
    """
    return mask ^ (mask - _ONE)


@_inlined
def _without_first(mask: np.uint64) -> np.uint64:
    """Clear the lowest set bit of a mask."""
    return mask & (mask - _ONE)


@_inlined
def _within_quotes(quotes: np.uint64, begins_quoted: np.uint64) -> np.uint64:
    """Return the mask of the bytes from each opening quotation mark to before its closing one.

    Those are the bytes with an odd number of marks up to them. Shifts by 1, 2, 4, ... 32 give each
    bit the exclusive or of all bits up to it. ``begins_quoted`` is 1 if a quotation is already open
    before the mask's first byte, which inverts the result, and else 0::

        text     7,"a,b",8
        quotes   ..1...1..
        result   ..1111...
    """
    parity = quotes
    for power in range(6):
        parity ^= parity << (_ONE << np.uint64(power))
    all_bits_if_quoted = _NO_BITS - begins_quoted
    return parity ^ all_bits_if_quoted


@_inlined
def _cell_ends(
    separators: np.uint64, newlines: np.uint64, quoted: np.uint64, spaces_separate: bool
) -> np.uint64:
    """Return the mask of the bytes that end a cell: newlines, and separators outside quotations.

    Each mask has one bit for each byte in a window of 64 bytes, the first byte in the lowest bit.
    """
    ends = separators & ~quoted
    if spaces_separate:
        # Only the first space of a run ends a cell, and none at the start of a line or a window.
        ends &= ~(_after(ends | newlines) | _ONE)
    # A line ends even where a quotation is open. `quoted` is wrong beyond such a newline, so no
    # later ends are reported, and the caller starts its next window there.
    return (ends | newlines) & _through_first(newlines & quoted)


@_inlined
def _second_marks(marks: np.uint64, digits: np.uint64) -> np.uint64:
    """Return the mask of the decimal marks that follow another mark and its digits.

    A bit that is added to the first of a run of digits carries through the run, and comes to rest
    on the byte after it::

        text            1.25.7
        digits          1.11.1
        after a mark    ..1..1
        their sum       1...1.1
        sum and marks   ....1..
    """
    return (_after(marks) + digits) & marks


@_inlined
def _not_simple_number(
    text: _Text, start: int, mark: int, opening: np.uint64, closing: np.uint64
) -> np.uint64:
    """Return a mask with at least one bit in each cell that is not a number such as -12.5.

    The masks have one bit for each of the 64 bytes from ``start`` on. ``opening`` marks the first
    byte of each cell, and ``closing`` the separators and line ends. ``mark`` is the decimal mark.
    """
    digits = _bytes_between(text, start, _ZERO, _NINE)
    marks = _bytes_between(text, start, mark, mark)
    signs = _bytes_between(text, start, _MINUS, _MINUS)
    other_bytes = ~(digits | marks | signs | closing)
    empty_cells = opening & closing
    inner_signs = signs & ~opening  # as in 5-3
    lacking_digits = _after(marks | signs) & ~digits  # as in 5. or -.5
    faults: np.uint64 = other_bytes | empty_cells | inner_signs | lacking_digits
    faults |= _second_marks(marks, digits)
    if mark == _COMMA:
        # In a cell such as -0020,1, the comma separates a value from a code, and is no decimal
        # mark.
        leading_zeros = _bytes_between(text, start, _ZERO, _ZERO) & (opening | _after(signs))
        faults |= _after(leading_zeros) & digits
    return faults


@_inlined
def _not_clean_text(
    text: _Text, start: int, quotes: np.uint64, opening: np.uint64, closing: np.uint64
) -> np.uint64:
    """Return the mask of the unprintable bytes, and of quotation marks in the middle of a cell.

    The masks have one bit for each of the 64 bytes from ``start`` on. ``opening`` marks the first
    byte of each cell, and ``closing`` the separators and line ends.
    """
    unprintable: np.uint64 = ~(_bytes_between(text, start, _SPACE, _TILDE) | closing)
    inner_quotes = quotes & ~(opening | _before(closing))
    return unprintable | inner_quotes


@_inlined
def _flag_if_any(mask: np.uint64, flag: int) -> int:
    """Return ``flag`` if any bit of a mask is set, and else 0."""
    return flag if mask else 0


@jit
def find_cells(data: Array, separator: int, mark: int, cells: Array) -> tuple[int, int, bool]:
    """Find where each cell of delimited text ends, and write one integer for it into ``cells``.

    The integer packs the position of the cell's end with flags such as ``_ENDS_LINE``. ``data`` is
    whole lines, followed by ``WINDOW`` zeros. It is read in windows of 64 bytes, which are
    described by masks with one bit for each byte. ``separator`` and the decimal ``mark`` are byte
    values.

    Return the number of cells, the number of lines, and whether there is a carriage return with no
    newline after it.
    """
    text = _pointer_to(data)
    cell_count = _NO_BITS  # Unsigned, so that Numba does not test it for a negative index.
    line_count = 0
    has_lone_return = False
    # Each window starts where a cell starts, except within a cell that is longer than a window.
    long_cell_flags = 0
    begins_quoted = _NO_BITS
    start = 0
    while start < len(data) - WINDOW:
        newlines = _bytes_between(text, start, _NEWLINE, _NEWLINE)
        returns = _bytes_between(text, start, _RETURN, _RETURN)
        quotes = _bytes_between(text, start, _QUOTE, _QUOTE)
        separators = _bytes_between(text, start, separator, separator)
        quoted = _within_quotes(quotes, begins_quoted)
        ends = _cell_ends(separators, newlines, quoted, separator == _SPACE)
        has_lone_return |= (_after(returns) & ~newlines) != _NO_BITS

        opening = _after(ends) | _ONE
        closing = ends | returns
        not_simple = _not_simple_number(text, start, mark, opening, closing)
        not_clean = _not_clean_text(text, start, quotes, opening, closing)

        # If no cell ends in this window, the next window overlaps it by one byte, so that a
        # carriage return in the last byte is seen together with what follows it.
        end = WINDOW - 2
        finished_bytes = _NO_BITS
        while ends:
            end = _first_position(ends)
            this_cell = _through_first(ends) & ~finished_bytes
            ends_line = _flag_if_any(newlines & this_cell, _ENDS_LINE)
            cells[cell_count] = (
                ((start + end) << _FLAG_BITS)
                | ends_line
                | _flag_if_any(not_simple & this_cell, _NOT_SIMPLE)
                | _flag_if_any(not_clean & this_cell, _NOT_CLEAN)
                | long_cell_flags
            )
            cell_count += _ONE
            line_count += ends_line  # The flag is 1.
            long_cell_flags = 0
            finished_bytes |= this_cell
            ends = _without_first(ends)
        if finished_bytes:
            begins_quoted = _NO_BITS
        else:
            # The cell is longer than a window. These flags make `classify_lines` test it byte by
            # byte.
            long_cell_flags = _NOT_SIMPLE | _NOT_CLEAN
            begins_quoted = (quoted >> np.uint64(end)) & _ONE
        start += end + 1
    return int(cell_count), line_count, has_lone_return


# Steps on the bytes of one cell, which are text[start:stop].


@_inlined
def _end_of(packed_cell: int) -> int:
    """Return the position of the separator or newline that ends a cell."""
    return packed_cell >> _FLAG_BITS


@_inlined
def _start_of(cells: Array, cell_index: int) -> int:
    """Return the position of a cell's first byte, which follows the end of the cell before it."""
    return _end_of(cells[np.uint64(cell_index - 1)]) + 1 if cell_index else 0


@_inlined
def _without_padding(text: _Text, start: int, stop: int) -> tuple[int, int]:
    """Return a cell's start and stop, without its leading spaces and a final carriage return."""
    if stop > start and text[stop - 1] == _RETURN:
        stop -= 1
    while start < stop and text[start] == _SPACE:
        start += 1
    return start, stop


@_inlined
def _past_sign(text: _Text, position: int) -> int:
    """Return the position after a plus or minus sign, if there is one at ``position``."""
    return position + 1 if text[position] == _PLUS or text[position] == _MINUS else position


@_inlined
def _past_digits(text: _Text, position: int) -> int:
    """Return the first position from ``position`` on that holds no digit."""
    while _ZERO <= text[position] <= _NINE:
        position += 1
    return position


@_inlined
def _is_number(text: _Text, start: int, stop: int, mark: int) -> bool:
    """Tell whether a cell is a decimal number, which may have a sign and an exponent."""
    start = _past_sign(text, start)
    position = _past_digits(text, start)
    digit_count = position - start
    # In a cell such as +0020,1, the comma separates a value from a code, and is no decimal mark.
    is_zero_padded = mark == _COMMA and digit_count > 1 and text[start] == _ZERO
    # A comma at `stop` is the separator, and not a decimal mark.
    if text[position] == mark and position < stop:
        position = _past_digits(text, position + 1)
        digit_count = position - start - 1
    has_digits = digit_count > 0
    if text[position] == _E or text[position] == _CAPITAL_E:
        exponent_start = _past_sign(text, position + 1)
        position = _past_digits(text, exponent_start)
        has_digits &= position > exponent_start
    return position == stop and has_digits and not is_zero_padded


@_inlined
def _packed(text: _Text, start: int, stop: int) -> int:
    """Pack the first bytes of a cell into an integer, to compare it with missing-value markers.

    It packs one byte more than the longest marker has, so that a longer cell cannot match. A zero
    byte is packed as 1, since a leading zero would not change the integer. An empty cell gives 0.
    """
    word = 0
    for position in range(start, min(stop, start + LONGEST_MARKER + 1)):
        word = (word << 8) | max(text[position], 1)
    return word


@_inlined
def _is_plain_text(text: _Text, start: int, stop: int, packed_cell: int) -> bool:
    """Tell whether a cell, without its enclosing quotes, is printable ASCII with no other quote."""
    is_plain = start == stop or (text[start] != _QUOTE and text[stop - 1] != _QUOTE)
    # Without this flag, `find_cells` has already checked the bytes in between.
    if packed_cell & _NOT_CLEAN:
        for position in range(start, stop):
            is_plain &= _SPACE <= text[position] <= _TILDE and text[position] != _QUOTE
    return is_plain


@jit
def classify_lines(
    data: Array,
    cells: Array,
    kinds: Array,
    separator: int,
    mark: int,
    markers: Array,
    line_ends: Array,
    first_cells: Array,
) -> None:
    """Decide which lines are plain, and flag the cells that hold a missing value.

    A plain line has a cell for each column, in printable ASCII, and only numbers or missing-value
    markers in the columns of numbers. Any other line is irregular.

    ``cells`` has each cell's end position and flags, as ``find_cells`` packs them. ``kinds`` has
    NUMBER, TEXT or LABEL for each column, and ``markers`` the missing-value markers, each packed
    into an integer. For each line, ``line_ends`` gets the position of its newline, and
    ``first_cells`` the index of its first cell, or -1 if the line is irregular.
    """
    text = _pointer_to(data)
    column_count = len(kinds)
    first_cell = 0
    line_start = 0
    for line in range(len(line_ends)):
        # A line that begins with # or ` may be a comment, or the fence of a block of code.
        is_plain = text[line_start] != _HASH and text[line_start] != _BACKTICK
        # Count the cells that may be blank. The careful reader drops a line whose cells are all
        # blank, so such a line must not count as plain.
        blank_count = 0
        cell_index = first_cell - 1
        packed_cell = 0
        while not packed_cell & _ENDS_LINE:
            cell_index += 1
            packed_cell = cells[np.uint64(cell_index)]
            column = cell_index - first_cell
            # Most cells are simple numbers in a column of kind NUMBER, and need no more checks.
            # NUMBER is 0, so one test covers both conditions.
            if column < column_count and not (
                (packed_cell & _NOT_SIMPLE) | kinds[np.uint64(column)]
            ):
                continue
            start, stop = _without_padding(text, _start_of(cells, cell_index), _end_of(packed_cell))
            # Cells beyond the last column must be empty, as after a trailing separator.
            if column >= column_count:
                is_plain &= start == stop
                continue
            if stop - start > 1 and text[start] == _QUOTE and text[stop - 1] == _QUOTE:
                start, stop = start + 1, stop - 1
                is_plain &= text[start] != _SPACE
            if kinds[column] != NUMBER:
                is_plain &= _is_plain_text(text, start, stop, packed_cell)
                # Text is not compared with the markers here, so any TEXT cell may be blank.
                if kinds[column] == TEXT or start == stop or text[start] == separator:
                    blank_count += 1
            elif not _is_number(text, start, stop, mark):
                packed_text = _packed(text, start, stop)
                is_missing = start == stop
                for marker_index in range(len(markers)):
                    is_missing |= markers[marker_index] == packed_text
                is_plain &= is_missing
                blank_count += 1
                cells[cell_index] = packed_cell | _MISSING
        has_all_columns = cell_index + 1 - first_cell >= column_count
        line_ends[line] = _end_of(packed_cell)
        first_cells[line] = (
            first_cell if is_plain and has_all_columns and blank_count < column_count else -1
        )
        first_cell = cell_index + 1
        line_start = _end_of(packed_cell) + 1


@jit
def gather_cells(
    data: Array,
    cells: Array,
    first_cells: Array,
    columns: Array,
    filler: Array,
    offsets: Array,
    characters: Array,
) -> None:
    """Copy the cells of some ``columns``, one column after another, as an Arrow array of strings.

    ``cells`` has one integer for each cell of the text ``data``, which packs the cell's end
    position with its flags. ``first_cells`` has the index of each line's first cell, or -1 for an
    irregular line, which the bulk reader cannot parse. The bytes ``filler`` are written in place of
    each missing number and each cell of an irregular line.

    ``characters`` gets the text without leading spaces or quotes, and ``offsets`` gets 0 and then
    the position at which each cell ends. The caller must allocate ``_COPIED_AT_ONCE`` spare bytes
    at the end of ``characters``, since they may be overwritten.
    """
    text = _pointer_to(data)
    line_count = len(first_cells)
    target = _pointer_to(characters)
    size = 0
    offsets[0] = 0
    for column_rank in range(len(columns)):
        column_ends = offsets[column_rank * line_count + 1 :]
        for line in range(line_count):
            cell_index = first_cells[line] + columns[column_rank]
            packed_cell = cells[np.uint64(cell_index)] if first_cells[line] >= 0 else _MISSING
            if packed_cell & _MISSING:
                for position in range(len(filler)):
                    target[size + position] = filler[position]
                size += len(filler)
                column_ends[line] = size
                continue
            start, stop = _start_of(cells, cell_index), _end_of(packed_cell)
            # A simple number such as -12.5 needs no trimming, except at the end of a line, where a
            # carriage return may follow it.
            if packed_cell & (_NOT_SIMPLE | _ENDS_LINE):
                start, stop = _without_padding(text, start, stop)
                if start < stop and text[start] == _QUOTE:
                    start, stop = start + 1, stop - 1
            # This copies too much for most cells, and the next cell overwrites the excess.
            _copy_fixed(text, start, target, size)
            for copied in range(_COPIED_AT_ONCE, stop - start, _COPIED_AT_ONCE):
                _copy_fixed(text, start + copied, target, size + copied)
            size += stop - start
            column_ends[line] = size
