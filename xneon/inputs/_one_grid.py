"""Refuses to cross two grids of one kind, which broadcasting would do in silence."""

from collections.abc import Iterable
from itertools import combinations

from xneon._errors import InputError
from xneon.inputs._operand import Operand
from xneon.meaning._axes import is_vertical, time_dims


def check_one_grid(operands: Iterable[Operand]) -> None:
    """The inputs may not be on levels and on half levels, or on two time axes."""
    shaped = [(o, o.holder) for o in operands if o.holder is not None and o.dims]
    if len({operand.dims for operand, _ in shaped}) < 2:
        return
    kinds = {
        "vertical grids": [{str(d) for d in o.dims if is_vertical(ds, d)} for o, ds in shaped],
        "time axes": [set(time_dims(ds, o.dims)) for o, ds in shaped],
    }
    for kind, grids in kinds.items():
        named = zip((operand.name for operand, _ in shaped), grids, strict=True)
        for (one, own), (other, theirs) in combinations(named, 2):
            if own - theirs and theirs - own:
                raise InputError(
                    f"{one!r} is on {sorted(own)} but {other!r} on {sorted(theirs)}: these are "
                    f"different {kind}. Interpolate or average one onto the other, and pass that."
                )
