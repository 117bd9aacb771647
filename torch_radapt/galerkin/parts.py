"""Working through a long batch a part at a time, on all cores and with a progress bar."""

import collections
import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from tqdm import tqdm

from ..linalg.lapack import one_blas_thread

T = TypeVar("T")
QUIET_SECONDS = 3  # before the bar shows
MOST_THREADS = 4  # each holds a part's memory, and they share the interpreter


def in_parts(work: Callable[[slice], T], count: int, size: int, table: Tensor) -> list[T]:
    """`work` on the rows of `count` cases, at most `size` at a time, on the device of `table`."""
    shown = sys.stderr.isatty() or "ipykernel" in sys.modules
    with progress_bar(count, shown) as progress:

        def counted(rows: slice) -> T:
            result = work(rows)
            progress.update(rows.stop - rows.start)
            return result

        return list(each_part(counted, count, size, threaded=table.device.type == "cpu"))


def progress_bar(count: int, shown: bool) -> tqdm:
    return tqdm(total=count, unit="case", delay=QUIET_SECONDS, leave=False, disable=not shown)


def each_part(work: Callable[[slice], T], count: int, size: int, threaded: bool) -> Iterator[T]:
    """The results in order. A part's arrays are too small to share among cores, so each thread takes whole parts."""
    parts = math.ceil(count / size)
    rows = [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    cores, work = torch.get_num_threads(), torch.set_grad_enabled(torch.is_grad_enabled())(work)
    threads = min(cores, MOST_THREADS, parts - 1) if threaded and size > 1 else 1  # a lone case may fill the memory
    if threads < 2:
        yield from map(work, rows)
        return
    yield work(rows[0])  # alone, since it fills the caches
    pool = ThreadPoolExecutor(threads, initializer=_limit_this_thread, initargs=(cores // threads,))
    pending: collections.deque[Future[T]] = collections.deque()
    try:
        with one_blas_thread():
            for part in rows[1:]:
                pending.append(pool.submit(work, part))
                if len(pending) > threads:  # or results would pile up before a slow reader
                    yield pending.popleft().result()
            yield from (future.result() for future in pending)
    finally:
        pool.shutdown(cancel_futures=True)


def _limit_this_thread(cores: int) -> None:
    """`torch.set_num_threads` would change the whole process, and can make its batched LU hang."""
    torch.get_num_threads()  # torch sets a thread's own count when that is first asked for
    threadpool_limits(cores, user_api="openmp")
