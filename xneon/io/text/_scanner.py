"""Find the cells of delimited text with compiled loops, and tell plain lines from odd ones.

A plain line has one cell for each column, in printable ASCII, and a number or a gap in each column
of numbers. It can mean one thing only. All other lines are odd, and are left to the careful reader.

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

# The kinds of column. A label is text in which `NA` is no gap. NUMBER must be 0.
NUMBER, TEXT, LABEL = 0, 1, 2
# The longest word for a gap, in bytes. Words are compared as one 64-bit integer each.
LONGEST_GAP = 7
# The bytes that are looked at together. The data must be followed by as many zeros.
WINDOW = 64
_COPIED_AT_ONCE = 32

# A cell's record is one integer: the position of the separator or newline that ends the cell,
# shifted left by _FLAG_BITS, and these flags. A cell such as -12.5 has neither of the two doubts.
_FLAG_BITS = 4
_ENDS_LINE = 1
_NOT_SIMPLE = 2  # It may be something other than a simple decimal number.
_NOT_CLEAN = 4  # It may hold a byte that is not printable ASCII, or a quotation mark in its middle.
_GAP = 8  # It is in a column of numbers, and holds no number.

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

    The steps take pointers, since Numba counts references whenever it passes an array on. That
    would make the test of a number several times slower.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


def _address(builder: Any, pointer: Any, position: Any) -> Any:
    """Emit the code for the address of the byte ``pointer[position]``."""
    return builder.gep(pointer, [position], source_etype=ir.IntType(8))


@intrinsic  # type: ignore[untyped-decorator]
def _bytes_between(_: Any, text: Any, start: Any, low: Any, high: Any) -> Any:
    """Return the mask of the bytes from ``low`` to ``high``, in the window at ``start``."""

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
    """Return the position of the lowest bit of a mask, which must not be empty."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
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
    """Return the mask of the bytes that come right after those of ``mask``."""
    return mask << _ONE


@_inlined
def _before(mask: np.uint64) -> np.uint64:
    """Return the mask of the bytes that come right before those of ``mask``."""
    return mask >> _ONE


@_inlined
def _through_first(mask: np.uint64) -> np.uint64:
    """Return the mask of all bytes up to and including the first of ``mask``; of all, if none.

    Subtracting 1 flips just those bits::

        mask       ...1..1
        mask - 1   111...1
        result     1111...
    """
    return mask ^ (mask - _ONE)


@_inlined
def _without_first(mask: np.uint64) -> np.uint64:
    """Clear the lowest bit of a mask: ``...1..1`` becomes ``......1``."""
    return mask & (mask - _ONE)


@_inlined
def _within_quotes(quotes: np.uint64, begins_quoted: np.uint64) -> np.uint64:
    """Return the mask of the bytes from each opening quotation mark to before its closing one.

    Those are the bytes with an odd number of marks up to them. Shifts by 1, 2, 4, ... 32 give each
    bit the exclusive or of all bits up to it. ``begins_quoted`` is 1 if a quotation is already open
    where the window begins, which inverts the result, and else 0::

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
    """Return the mask of the bytes that end a cell: newlines, and separators outside quotations."""
    ends = separators & ~quoted
    if spaces_separate:
        # Only the first space of a run ends a cell, and none at the start of a line or a window.
        ends &= ~(_after(ends | newlines) | _ONE)
    # A line ends even where a quotation is open. What is quoted beyond it is then wrong, so the
    # window ends there too.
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
    """Return a mask with some bit in each cell of a window that is not a number such as -12.5.

    ``opening`` has the first byte of each cell, and ``closing`` the bytes that close a cell.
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
        # As in -0020,1, which is a value and a code.
        leading_zeros = _bytes_between(text, start, _ZERO, _ZERO) & (opening | _after(signs))
        faults |= _after(leading_zeros) & digits
    return faults


@_inlined
def _not_clean_text(
    text: _Text, start: int, quotes: np.uint64, opening: np.uint64, closing: np.uint64
) -> np.uint64:
    """Return the mask of the unprintable bytes of a window, and of quotation marks within cells.

    ``opening`` has the first byte of each cell, and ``closing`` the bytes that close a cell.
    """
    unprintable: np.uint64 = ~(_bytes_between(text, start, _SPACE, _TILDE) | closing)
    inner_quotes = quotes & ~(opening | _before(closing))
    return unprintable | inner_quotes


@_inlined
def _flag_if_any(mask: np.uint64, flag: int) -> int:
    """Return ``flag`` if a mask has some bit, and else 0."""
    return flag if mask else 0


@jit
def find_cells(data: Array, separator: int, mark: int, cells: Array) -> tuple[int, int, bool]:
    """Write a record for each cell of ``data`` into ``cells``.

    ``data`` is whole lines, followed by ``WINDOW`` zeros. ``separator`` and the decimal ``mark``
    are byte values. Return the number of cells, the number of lines, and whether there is a
    carriage return with no newline after it.
    """
    text = _pointer_to(data)
    cell_count = _NO_BITS  # Unsigned, so that Numba does not test it for a negative index.
    line_count = 0
    has_lone_return = False
    # A window begins with a cell, unless it goes on with one that is longer than a window.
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

        # If no cell ends here, the next window begins with this one's last byte, so that a
        # carriage return there is seen together with what follows it.
        end = WINDOW - 2
        recorded = _NO_BITS
        while ends:
            end = _first_position(ends)
            this_cell = _through_first(ends) & ~recorded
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
            recorded |= this_cell
            ends = _without_first(ends)
        if recorded:
            begins_quoted = _NO_BITS
        else:
            # No one window shows all of this cell, so it is left to the tests byte by byte.
            long_cell_flags = _NOT_SIMPLE | _NOT_CLEAN
            begins_quoted = (quoted >> np.uint64(end)) & _ONE
        start += end + 1
    return int(cell_count), line_count, has_lone_return


# Steps on the bytes of one cell, which are text[start:stop].


@_inlined
def _end_of(record: int) -> int:
    """Return the position of the separator or newline that ends a cell."""
    return record >> _FLAG_BITS


@_inlined
def _start_of(cells: Array, cell: int) -> int:
    """Return the position of the first byte of the cell with this number."""
    return _end_of(cells[np.uint64(cell - 1)]) + 1 if cell else 0


@_inlined
def _without_padding(text: _Text, start: int, stop: int) -> tuple[int, int]:
    """Return a cell's limits without its leading spaces and a final carriage return."""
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
    digits = position - start
    # As in "+0020,1", which is a value and a code.
    padded = mark == _COMMA and digits > 1 and text[start] == _ZERO
    # A comma at `stop` is the separator.
    if text[position] == mark and position < stop:
        position = _past_digits(text, position + 1)
        digits = position - start - 1
    has_digits = digits > 0
    if text[position] == _E or text[position] == _CAPITAL_E:
        exponent = _past_sign(text, position + 1)
        position = _past_digits(text, exponent)
        has_digits &= position > exponent
    return position == stop and has_digits and not padded


@_inlined
def _packed(text: _Text, start: int, stop: int) -> int:
    """Pack the first bytes of a cell into an integer, to compare it with the words for a gap.

    One byte more than any of the words has keeps a longer cell from matching. A zero byte is packed
    as 1, since it would otherwise vanish at the front. An empty cell gives 0.
    """
    word = 0
    for position in range(start, min(stop, start + LONGEST_GAP + 1)):
        word = (word << 8) | max(text[position], 1)
    return word


@_inlined
def _is_plain_text(text: _Text, start: int, stop: int, record: int) -> bool:
    """Tell whether a cell, without its enclosing quotes, is printable ASCII with no other quote."""
    plain = start == stop or (text[start] != _QUOTE and text[stop - 1] != _QUOTE)
    if record & _NOT_CLEAN:
        for position in range(start, stop):
            plain &= _SPACE <= text[position] <= _TILDE and text[position] != _QUOTE
    return plain


@jit
def classify_lines(
    data: Array,
    cells: Array,
    kinds: Array,
    separator: int,
    mark: int,
    gaps: Array,
    line_ends: Array,
    first_cells: Array,
) -> None:
    """Decide which lines are plain, and flag the gaps among the records ``cells``.

    ``kinds`` has the kind of each column, and ``gaps`` the words for a gap, each packed into an
    integer. For each line, ``line_ends`` gets the position of its newline, and ``first_cells`` the
    number of its first cell, or -1 if the line is odd.
    """
    text = _pointer_to(data)
    width = len(kinds)
    first_cell = 0
    line_start = 0
    for line in range(len(line_ends)):
        # The line may be a comment, or the fence of a block of code.
        plain = text[line_start] != _HASH and text[line_start] != _BACKTICK
        # The cells that may be blank. The careful reader drops a line that has no others.
        blanks = 0
        cell = first_cell - 1
        record = 0
        while not record & _ENDS_LINE:
            cell += 1
            record = cells[np.uint64(cell)]
            column = cell - first_cell
            # Most cells are simple numbers in a column of kind NUMBER. One test finds both zeros.
            if column < width and not ((record & _NOT_SIMPLE) | kinds[np.uint64(column)]):
                continue
            start, stop = _without_padding(text, _start_of(cells, cell), _end_of(record))
            if column >= width:
                plain &= start == stop
                continue
            if stop - start > 1 and text[start] == _QUOTE and text[stop - 1] == _QUOTE:
                start, stop = start + 1, stop - 1
                plain &= text[start] != _SPACE
            if kinds[column] != NUMBER:
                plain &= _is_plain_text(text, start, stop, record)
                if kinds[column] == TEXT or start == stop or text[start] == separator:
                    blanks += 1
            elif not _is_number(text, start, stop, mark):
                word = _packed(text, start, stop)
                is_gap = start == stop
                for number in range(len(gaps)):
                    is_gap |= gaps[number] == word
                plain &= is_gap
                blanks += 1
                cells[cell] = record | _GAP
        has_all_columns = cell + 1 - first_cell >= width
        line_ends[line] = _end_of(record)
        first_cells[line] = first_cell if plain and has_all_columns and blanks < width else -1
        first_cell = cell + 1
        line_start = _end_of(record) + 1


@jit
def gather_cells(
    data: Array,
    cells: Array,
    first_cells: Array,
    columns: Array,
    gap: Array,
    offsets: Array,
    characters: Array,
) -> None:
    """Copy the cells of some ``columns``, one column after another, as an Arrow array of strings.

    ``characters`` gets their text without padding or quotes, and ``offsets`` gets 0 and then the
    position at which each cell ends. The bytes ``gap`` stand for each gap and each cell of an odd
    line. Up to ``_COPIED_AT_ONCE`` bytes beyond the last cell are overwritten.
    """
    text = _pointer_to(data)
    line_count = len(first_cells)
    target = _pointer_to(characters)
    size = 0
    offsets[0] = 0
    for number in range(len(columns)):
        column_ends = offsets[number * line_count + 1 :]
        for line in range(line_count):
            cell = first_cells[line] + columns[number]
            record = cells[np.uint64(cell)] if first_cells[line] >= 0 else _GAP
            if record & _GAP:
                for position in range(len(gap)):
                    target[size + position] = gap[position]
                size += len(gap)
                column_ends[line] = size
                continue
            start, stop = _start_of(cells, cell), _end_of(record)
            if record & (_NOT_SIMPLE | _ENDS_LINE):
                start, stop = _without_padding(text, start, stop)
                if start < stop and text[start] == _QUOTE:
                    start, stop = start + 1, stop - 1
            # This copies too much for most cells, and the next cell overwrites the excess.
            _copy_fixed(text, start, target, size)
            for copied in range(_COPIED_AT_ONCE, stop - start, _COPIED_AT_ONCE):
                _copy_fixed(text, start + copied, target, size + copied)
            size += stop - start
            column_ends[line] = size
