"""Tell whether machine code can run here, and compile loops with Numba if it can."""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import numpy as np

from xneon._errors import warn_of_the_machine

Function = TypeVar("Function", bound=Callable[..., Any])

# It is taken for the first warning and never released, so that a process warns only once.
_warned = threading.Lock()


@cache
def machine_code_runs() -> bool:
    """Tell whether llvmlite loads, and the system lets a program execute code that it wrote."""

    def attempt() -> None:
        from llvmlite import binding

        binding.check_jit_execution()

    return _succeeds(attempt)


@cache
def numba_runs() -> bool:
    """Tell whether Numba can compile loops here.

    It may fail where llvmlite does not, as with a NumPy that is too new for it.
    """

    def attempt() -> None:
        import numba

        if numba.config.DISABLE_JIT:
            raise RuntimeError("NUMBA_DISABLE_JIT is set")

    return machine_code_runs() and _succeeds(attempt)


def _succeeds(attempt: Callable[[], None]) -> bool:
    """Tell whether ``attempt`` runs without an error. The first failure in a process warns."""
    try:
        attempt()
    except Exception as error:  # A library that fails to load raises what it likes.
        if _warned.acquire(blocking=False):
            cause = str(error).strip().partition("\n")[0].rstrip(".")
            warn_of_the_machine(
                f"xneon cannot run machine code here ({type(error).__name__}: {cause}), and uses "
                "NumPy and plain Python. The results are the same but for rounding, and long "
                "series take longer. For full speed, reinstall numba and llvmlite, or ask who "
                "runs this computer to allow just-in-time compilers."
            )
        return False
    return True


def jit(function: Function) -> Function:
    """Have Numba compile a function on its first use, free of the GIL and with IEEE arithmetic.

    Where Numba cannot run, the function stays plain Python, with NumPy's warnings silenced.
    A compiled function may call only functions in its own file, because the cache of machine code
    would not notice a change in any other file.
    """
    if not numba_runs():
        return np.errstate(all="ignore")(function)
    import numba

    from xneon.compiler._private_cache import use_private_cache

    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    use_private_cache(compiled, function)
    return cast(Function, compiled)
