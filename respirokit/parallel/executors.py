"""Where work runs: the `executor` argument, and the pools behind it."""

from __future__ import annotations

import logging
import os
import threading
import time
import warnings
from collections.abc import Callable, Collection, Iterator
from concurrent import futures
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import Any, ClassVar, Protocol, TypeAlias

from respirokit.errors import InputError
from respirokit.keywords import suggesting
from respirokit.parallel.task import follow_parent

_IDLE_SECONDS = 60
_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 2
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class DaskClient(Protocol):
    def get_executor(self, **options: Any) -> Any: ...

    def nthreads(self) -> Any: ...


Executor: TypeAlias = int | str | futures.Executor | DaskClient | None

_ambient: ContextVar[Executor] = ContextVar("executor", default=None)


def ambient() -> Executor:
    return _ambient.get()


@suggesting
@contextmanager
def using(executor: Executor) -> Iterator[None]:
    """Make `executor` that of all work in the block which names none. None changes nothing."""
    with opened(executor) as ready:
        token = _ambient.set(ready)
        try:
            yield
        finally:
            _ambient.reset(token)


@contextmanager
def opened(executor: Executor) -> Iterator[Executor]:
    """`executor` checked, with the ambient one for None and a connection for an address."""
    if executor is None:
        yield ambient()
    elif isinstance(executor, str):
        client = _connect(executor)
        try:
            yield client
        finally:
            _close(client)
    elif isinstance(executor, Integral) and not isinstance(executor, bool) and int(executor) >= 1:
        yield int(executor)
    elif isinstance(executor, futures.Executor) or hasattr(executor, "get_executor"):
        yield executor
    else:
        raise InputError(
            f"executor={executor!r} cannot be used. Give a number of workers (1 or more), a Dask scheduler's "
            "address, a Dask Client or a concurrent.futures executor."
        )


def _connect(address: str) -> Any:
    if address.strip().isdecimal() or not address.strip():
        raise InputError(
            f"--scheduler {address}: expected an address, as in tcp://127.0.0.1:8786. "
            "For a number of local workers use --workers (a number in Python)."
        )
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask. In a checkout of respirokit, run: pip install ".[cluster]"'
        ) from None
    is_file = address.endswith(".json")
    if is_file and not os.path.isfile(address):
        raise InputError(f"--scheduler {address}: no such file. Start the scheduler with --scheduler-file.")
    try:
        where = {"scheduler_file" if is_file else "address": address}
        client = Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, RuntimeError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from None
    if not client.nthreads():
        warnings.warn(
            f"The scheduler at {address} has no workers yet. The work waits for them.", stacklevel=1
        )
    return client


def _close(client: Any) -> None:
    """Without the traceback that Dask logs if its scheduler has gone: that has been reported already."""
    log = logging.getLogger("distributed.client")
    was_disabled, log.disabled = log.disabled, True
    try:
        client.close()
    finally:
        log.disabled = was_disabled


def cores() -> int:
    """The cores that this process may use, within the limits of its container or batch job."""
    from loky import cpu_count

    return cpu_count()


class Pool:
    """A caller's concurrent.futures executor."""

    def __init__(self, executor: Any) -> None:
        self._executor = executor

    def size(self) -> int:
        return getattr(self._executor, "_max_workers", None) or cores()

    def submit(self, function: Callable[..., bytes], *arguments: Any) -> futures.Future[bytes]:
        return self._executor.submit(function, *arguments)

    def lost_worker(self, error: BaseException) -> bool:
        return isinstance(error, futures.BrokenExecutor)

    def repaired(self) -> Pool:
        """The pool to go on with after a worker was lost."""
        warnings.warn("A worker died and broke the executor. Local workers take over.", stacklevel=1)
        return LocalPool(self.size())

    def abandon(self, pending: Collection[futures.Future[bytes]], at_once: bool) -> None:
        for future in pending:
            future.cancel()


class LocalPool(Pool):
    """Processes on this computer, kept for a minute after their last work.

    loky starts them without running the caller's script again, on every platform and in notebooks.
    """

    _kept: ClassVar[dict[tuple[int, int], Any]] = {}
    _lock = threading.Lock()

    def __init__(self, workers: int) -> None:
        from loky import ProcessPoolExecutor

        # Windows cannot wait for more processes than this.
        self._workers = min(workers, 60) if os.name == "nt" else workers
        self._key = (os.getpid(), self._workers)
        with self._lock:
            if self._key not in self._kept:
                self._kept[self._key] = ProcessPoolExecutor(
                    self._workers, timeout=_IDLE_SECONDS, env=_ONE_THREAD,
                    initializer=follow_parent, initargs=(os.getpid(),),
                )  # fmt: skip
            super().__init__(self._kept[self._key])

    def size(self) -> int:
        return self._workers

    def lost_worker(self, error: BaseException) -> bool:
        from loky.process_executor import ShutdownExecutorError

        return isinstance(error, futures.BrokenExecutor | ShutdownExecutorError)

    def _discard(self) -> None:
        with self._lock:
            if self._kept.get(self._key) is self._executor:
                del self._kept[self._key]
        self._executor.shutdown(wait=True, kill_workers=True)

    def repaired(self) -> Pool:
        self._discard()
        return LocalPool(self._workers)

    def abandon(self, pending: Collection[futures.Future[bytes]], at_once: bool) -> None:
        # Short batches are left to finish: that is cheaper than new workers.
        if at_once and not all(future.done() for future in pending):
            self._discard()


class DaskPool(Pool):
    """A Dask cluster, whose workers may come and go."""

    def __init__(self, client: DaskClient) -> None:
        super().__init__(client.get_executor(pure=False))
        self._client, self._size, self._counted = client, 1, -float("inf")

    def size(self) -> int:
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            self._size, self._counted = max(1, sum(self._client.nthreads().values())), time.monotonic()
        return self._size

    def lost_worker(self, error: BaseException) -> bool:
        from distributed import KilledWorker

        return isinstance(error, KilledWorker)

    def repaired(self) -> Pool:
        return self


def pool_for(executor: Any) -> Pool:
    if isinstance(executor, int):
        return LocalPool(executor)
    return Pool(executor) if isinstance(executor, futures.Executor) else DaskPool(executor)
