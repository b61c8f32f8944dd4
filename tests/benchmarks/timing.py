"""Times two jobs in turn, so that a busy machine slows both alike."""

import timeit

import numpy as np


def seconds(job, repeats=1):
    """The best of several runs."""
    return min(timeit.repeat(job, repeat=repeats, number=1))


def ratio(one, other, repeats=7):
    """The best time of ``one`` over the best of ``other``, after a first run of each."""
    one(), other()
    times = [(seconds(one), seconds(other)) for _ in range(repeats)]
    return min(first for first, _ in times) / min(second for _, second in times)


def agree(peer, ours, theirs, *, rtol=0.0, atol=0.0):
    """A time means nothing unless the answers agree."""
    np.testing.assert_allclose(ours, theirs, rtol, atol, err_msg=f"xneon and {peer} disagree")
