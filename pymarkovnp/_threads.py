"""Share independent pieces of work among the cores that the process may use.

Callers cut their work into pieces without regard to the number of threads, and results are taken in order. So no
result depends on that number.
"""

import contextlib
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cache, reduce
from operator import iadd
from pathlib import Path
from typing import Any, TypeVar

from pymarkovnp._progress import progress

Item = TypeVar("Item")
Result = TypeVar("Result")

_SETTING = "OMP_NUM_THREADS"  # NumPy's linear algebra obeys it too, and Dask and joblib set it for their workers
_MOST_THREADS = 16  # each holds a piece in memory, and more would only wait for the interpreter
_CONTAINER_QUOTA = Path("/sys/fs/cgroup/cpu.max")

_is_alone = ContextVar("is_alone", default=False)


def _cores() -> int:
    """The cores that the process may run on, or its container's share of time if that is less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = map(int, _CONTAINER_QUOTA.read_text().split())
    except (OSError, ValueError):  # there is no container, or its quota is "max"
        return cores
    return min(cores, max(quota // period, 1))


def thread_count() -> int:
    """How many threads the caller may use."""
    if _is_alone.get():
        return 1
    setting = os.environ.get(_SETTING, "").partition(",")[0].strip()
    limit = int(setting) if setting.isdecimal() and int(setting) > 0 else _MOST_THREADS
    return min(limit, _cores(), _MOST_THREADS)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401 (it loads a BLAS of its own)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread, in the whole process, for as long as any thread is inside."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inside = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._inside == 0:
                self._limit = _blas().limit(limits=1)
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if self._inside == 0:
                self._limit.restore_original_limits()


_serial_blas = _SerialBlas()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Keep the work inside to the calling thread, since others are busy with the other cores."""
    token = _is_alone.set(True)
    try:
        with _serial_blas:
            yield
    finally:
        _is_alone.reset(token)


def _in_order(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> Generator[Result, None, None]:
    """The results, with few enough pieces under way that theirs do not pile up."""
    if threads == 1:
        yield from map(work, items)
        return
    under_way: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(threads, "pymarkovnp")
    try:
        for item in items:
            under_way.append(pool.submit(copy_context().run, work, item))
            if len(under_way) > 2 * threads:
                yield under_way.popleft().result()
        while under_way:
            yield under_way.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def in_parallel(
    work: Callable[[Item], Result], items: Sequence[Item], title: str, is_slight: bool = False
) -> Iterator[Iterable[Result]]:
    """The work's result for each item, as they come. `title` heads the progress bar.

    Work that `is_slight` would gain less than threads cost, and is done in turn.
    """
    if is_slight or len(items) < 2:
        yield map(work, items)
        return
    is_nested = _is_alone.get()
    threads = min(thread_count(), len(items))
    with one_thread(), contextlib.closing(_in_order(work, items, threads)) as results:
        yield results if is_nested else progress(results, title, len(items))


def parallel_map(work: Callable[[Item], Result], items: Sequence[Item], title: str) -> list[Result]:
    """The same, as a list."""
    with in_parallel(work, items, title) as results:
        return list(results)


def parallel_sum(work: Callable[[Item], Result], items: Sequence[Item], title: str) -> Result:
    """The sum of the results, for one or more items. The first result may be changed."""
    with in_parallel(work, items, title) as results:
        return reduce(iadd, results)


def slices(count: int, size: int) -> list[slice]:
    """Consecutive slices of at most `size` that cover `count` items."""
    return [slice(start, start + size) for start in range(0, count, size)]
