"""Independent jobs, here or on joblib's workers. Each has a seed, so the place is no matter."""

import functools
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple, TypeVar

import cloudpickle
import joblib
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from rn_ssm.errors import FilterError, whole_number

Key = TypeVar("Key")
Result = TypeVar("Result")


class _Tuning(NamedTuple):
    # Workers take seconds to import the libraries, so they start only for more work than this.
    worth_workers_seconds: float = 15
    # A first job that is shorter may have been all compilation.
    compiling_seconds: float = 3
    # Workers that are killed more often in a row would be killed for ever.
    restarts: int = 3
    # In a batch: enough to even out their times.
    jobs_per_worker: int = 4


_TUNING = _Tuning()


class Workers:
    """`count` workers. None means those of `joblib.parallel_config`, else every core if it pays."""

    def __init__(self, count: int | None) -> None:
        if count is None:
            backend, configured = joblib.parallel.get_active_backend()
            is_default = isinstance(backend, joblib.parallel.LokyBackend)
            count = configured or (None if is_default else -1)
        elif count != -1:
            count = whole_number(count, "workers")
        self._count = count
        self._is_warm = False

    def map(
        self,
        function: Callable[..., Result],
        jobs: Mapping[Key, tuple[Any, ...]],
        backlog: float = 0,
    ) -> Iterator[tuple[Key, Result]]:
        """Each job's key and result, as it ends. `backlog` more such jobs will follow these."""
        pending = dict(jobs)
        while pending and self._count in (None, 1):
            key = next(iter(pending))
            began = time.perf_counter()
            yield _run(function, key, pending.pop(key))
            self._weigh_workers(time.perf_counter() - began, len(pending) + backlog)

        crashes = 0
        while pending:
            try:
                for key, result in self._on_workers(function, dict(pending)):
                    del pending[key]
                    crashes = 0
                    yield key, result
            except BrokenExecutor:
                crashes += 1
                if crashes > _TUNING.restarts:
                    raise FilterError(
                        f"Workers were killed {crashes} times in a row, most likely for lack of "
                        "memory. Use fewer workers or fewer particles."
                    ) from None

    def _weigh_workers(self, seconds: float, jobs_left: float) -> None:
        """Turn to workers if the rest is worth it."""
        is_telling = self._is_warm or seconds > _TUNING.compiling_seconds
        self._is_warm = True
        if is_telling and seconds * jobs_left > _TUNING.worth_workers_seconds:
            self._count = self._count or joblib.cpu_count()

    def _on_workers(
        self, function: Callable[..., Result], jobs: Mapping[Key, tuple[Any, ...]]
    ) -> Iterator[tuple[Key, Result]]:
        backend, _ = joblib.parallel.get_active_backend()
        if backend.supports_return_generator:
            calls = [joblib.delayed(_run)(function, *job) for job in jobs.items()]
            yield from joblib.Parallel(self._count, return_as="generator_unordered")(calls)
            return
        # This is `multiprocessing`. Batches keep checkpoints and progress bars up to date, and
        # cloudpickle carries the classes that its own pickle cannot.
        parcels = [cloudpickle.dumps((function, *job)) for job in jobs.items()]
        size = _TUNING.jobs_per_worker * joblib.effective_n_jobs(self._count)
        with joblib.Parallel(self._count) as parallel:
            for first in range(0, len(parcels), size):
                calls = [joblib.delayed(_run_parcel)(x) for x in parcels[first : first + size]]
                yield from map(cloudpickle.loads, parallel(calls))

    def collect(
        self, function: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], what: str
    ) -> list[Result]:
        """The results in the order of the jobs, with a progress bar."""
        results = {}
        with progress_bar(len(jobs), what) as bar:
            for i, result in self.map(function, dict(enumerate(jobs))):
                results[i] = result
                bar.update()
        return [results[i] for i in range(len(jobs))]


def progress_bar(total: int | None, what: str, done: int = 0) -> Any:
    """It shows only after two seconds. The environment variable TQDM_DISABLE=1 hides it."""
    style = {"mininterval": 0.2, "leave": False} if sys.stderr.isatty() else {"mininterval": 2.0}
    return tqdm(total=total, initial=done, desc=what, delay=2, **style)


def one_blas_thread() -> Any:
    """A context. BLAS rounds differently with each count of threads, and idle ones spin."""
    return _thread_pools().limit(limits=1)


def _run(function: Callable[..., Result], key: Key, job: tuple[Any, ...]) -> tuple[Key, Result]:
    with one_blas_thread():
        return key, function(*job)


def _run_parcel(parcel: bytes) -> bytes:
    return bytes(cloudpickle.dumps(_run(*cloudpickle.loads(parcel))))


_thread_pools = functools.cache(ThreadpoolController)
