"""One BLAS thread, because the number of threads changes the last bits of a product."""

import os
from contextlib import AbstractContextManager, nullcontext

_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def _chosen() -> bool:
    return any(name in os.environ for name in _VARIABLES)


def start_with_one_thread() -> None:
    """For a process of our own, before numpy is imported. A number that the user set stands."""
    if not _chosen():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))


def one_thread() -> AbstractContextManager[object]:
    """For a stretch of someone else's process, such as a notebook.

    It has no effect on Apple's Accelerate, which only reads its variable when it is loaded.
    """
    if _chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    limit: AbstractContextManager[object] = threadpool_limits(1, user_api="blas")
    return limit
