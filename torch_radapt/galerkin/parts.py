"""Working through a long batch a part at a time, on all cores and with a progress bar."""

import math
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch
from torch import Tensor
from tqdm import tqdm

from ..linalg.lapack import one_blas_thread

T = TypeVar("T")
QUIET_SECONDS = 3  # before the bar shows
MOST_THREADS = 4  # each holds a part's memory, and they share the interpreter


def in_parts(work: Callable[[slice], T], count: int, size: int, table: Tensor) -> list[T]:
    """`work` on the rows of `count` cases, at most `size` at a time. A part's arrays are too small to share a core."""
    parts = math.ceil(count / size)
    rows = [slice(count * part // parts, count * (part + 1) // parts) for part in range(parts)]
    cores, tracked = torch.get_num_threads(), torch.is_grad_enabled()
    threads = min(cores, MOST_THREADS, parts - 1) if table.device.type == "cpu" else 1
    shown = sys.stderr.isatty() or "ipykernel" in sys.modules

    with tqdm(total=count, unit="case", delay=QUIET_SECONDS, leave=False, disable=not shown) as progress:

        def counted(part: slice) -> T:
            with torch.set_grad_enabled(tracked):
                result = work(part)
            progress.update(part.stop - part.start)
            return result

        if threads < 2:
            return list(map(counted, rows))
        first = counted(rows[0])  # alone, since it fills the caches
        pool = ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(cores // threads,))
        try:
            with one_blas_thread():
                return [first, *pool.map(counted, rows[1:])]
        finally:
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(cores)
