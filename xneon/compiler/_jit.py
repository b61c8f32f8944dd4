"""Compiles loops with Numba, or leaves them to Python where machine code cannot run."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from xneon.compiler._availability import numba_runs

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(function: Function) -> Function:
    """Compile on first use, free of the GIL, with IEEE arithmetic.

    A compiled function may call others of its own file only: that file's text keys the cache.
    """
    if not numba_runs():
        return np.errstate(all="ignore")(function)
    import numba

    from xneon.compiler._private_cache import keep_privately

    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    keep_privately(compiled, function)
    return cast(Function, compiled)
