"""Running independent jobs: in this process, on a local Dask cluster, or on an existing one."""

import itertools
import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from hyetos import signals
from hyetos.errors import ConvergenceWarning, DataWarning, InputError, require

MAX_WORKERS = 256
_CONNECT_SECONDS = 10
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1")
# Warning filters and BLAS limits belong to the process, so a worker with several threads takes jobs in turn.
_ONE_AT_A_TIME = threading.Lock()


@dataclass
class Outcome:
    """What a job returned, or else what it raised."""

    value: Any = None
    error: Exception | None = None
    warned: list[tuple[str, type[Warning]]] = field(default_factory=list)

    @property
    def reason(self) -> str:
        return str(self.error) if isinstance(self.error, InputError) else f"{type(self.error).__name__}: {self.error}"

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


@dataclass(frozen=True)
class _Sealed:
    """Keeps Dask from looking inside, where it would take lists and tuples for graphs."""

    content: Any


class Pool:
    """Where jobs run. Without a client, that is this process."""

    def __init__(self, client: Any = None) -> None:
        self._client = client

    @property
    def is_local(self) -> bool:
        return self._client is None

    def run[Key](
        self, work: Callable[[Any], Any], keys: Iterable[Key], prepare: Callable[[Key], Any], most: int = 2**31
    ) -> Iterator[tuple[Key, Outcome]]:
        """`work(prepare(key))` for each key, in the order in which they end. A failure stops no other job.

        `prepare` runs here, just before its job is sent, so that few inputs are in memory at once:
        two for each worker, and no more than `most`.
        `work` travels to each worker once.
        """
        if self._client is None:
            return ((key, _attempt(lambda key: work(prepare(key)), key)) for key in keys)
        return self._run_remotely(work, iter(keys), prepare, most)

    def _run_remotely[Key](
        self, work: Callable[[Any], Any], keys: Iterator[Key], prepare: Callable[[Key], Any], most: int
    ) -> Iterator[tuple[Key, Outcome]]:
        from distributed import KilledWorker, as_completed

        # A task, not scattered data, so that it outlives the workers that hold it.
        shared = self._submit(_Sealed, _Sealed(work))
        running: dict[Any, Key] = {}
        finished = as_completed(loop=self._client.loop)
        try:
            while True:
                room = min(2 * max(len(self._client.nthreads()), 1), most) - len(running)
                batch = list(itertools.islice(keys, max(room, 0)))
                for key in batch:
                    ready = _attempt(prepare, key)
                    if ready.error is None:
                        future = self._submit(_on_worker, shared, _Sealed(ready.value))
                        running[future] = key
                        finished.add(future)
                    else:
                        yield key, ready
                if running:
                    future = next(finished)
                    try:
                        outcome = future.result()
                    except KilledWorker:
                        outcome = Outcome(error=RuntimeError("its worker died each time, perhaps for lack of memory"))
                    for message, category in outcome.warned:
                        warnings.warn(message, category, stacklevel=2)
                    yield running.pop(future), outcome
                elif not batch:
                    return
        except Exception as error:
            if isinstance(error, CancelledError | OSError) or self._client.status != "running":
                raise ConnectionError("The connection to the scheduler was lost.") from error
            raise
        finally:
            for future in (*running, shared):
                future.release()

    def _submit(self, *call: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(*call, pure=False)


def _attempt(work: Callable[[Any], Any], item: Any) -> Outcome:
    try:
        return Outcome(work(item))
    except Exception as error:
        return Outcome(error=error)


def _on_worker(shared: _Sealed, item: _Sealed) -> Outcome:
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True, action="always") as caught:
        outcome = _attempt(shared.content.content, item.content)
    ours = (DataWarning, ConvergenceWarning)
    outcome.warned = list(dict.fromkeys((str(one.message), one.category) for one in caught if one.category in ours))
    if outcome.error is not None and not isinstance(outcome.error, InputError):
        # Not every exception survives pickling.
        outcome.error = RuntimeError(outcome.reason)
    return outcome


@contextmanager
def open_pool(workers: int | None = None, scheduler: Any = None) -> Iterator[Pool]:
    """A pool of `workers` new local processes, of a `scheduler`'s workers (an address or a client), or of none."""
    if workers is None and scheduler is None:
        yield Pool()
        return
    if workers is not None and scheduler is not None:
        raise InputError("Give either a number of workers to start or a scheduler to join, not both.")
    if scheduler is None and not (isinstance(workers, Integral) and 1 <= workers <= MAX_WORKERS):
        raise InputError(f"workers must be a whole number from 1 to {MAX_WORKERS}, not {workers!r}.")
    distributed = require("distributed", "archive", "Running on workers")
    with ExitStack() as stack:
        if workers is not None:
            with signals.postponed(), _deaf_to_interrupts():
                scheduler = stack.enter_context(_local_cluster(distributed, int(workers)))
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"Cannot join the scheduler {scheduler!r} ({error}). Give the address that `dask scheduler` "
                    "printed, such as tcp://127.0.0.1:8786."
                ) from error
            stack.callback(client.close)
        if not client.nthreads():
            warnings.warn("The scheduler has no workers yet. The run waits for one.", DataWarning, stacklevel=3)
        yield Pool(client)


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Ctrl-C reaches every process of the terminal. Those started here leave it to this one, which ends them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it would lift the block
    earlier = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, earlier)


@contextmanager
def _local_cluster(distributed: Any, workers: int) -> Iterator[Any]:
    import dask

    # Compiling holds the interpreter for long enough that a worker would be taken for dead.
    patient = {"distributed.scheduler.worker-ttl": None, "distributed.worker.profile.enabled": False}
    # With Dask's malloc setting, every large array would be fetched from the system anew.
    plain_malloc = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    with (
        dask.config.set(patient | plain_malloc),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            env=_ONE_THREAD,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
