"""Threads for compiled loops. They end with each call, so a later fork finds none."""

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

from rn_ssm.errors import InputError

_alone = ContextVar("alone", default=False)


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_thread() -> Iterator[None]:
    """For run times that are to be compared."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def thread_count() -> int:
    """RN_SSM_THREADS if it is set; else every core, but one inside a worker process or thread."""
    if _alone.get():
        return 1
    if setting := os.environ.get("RN_SSM_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"RN_SSM_THREADS must be a whole number above 0, not {setting!r}.")
        return int(setting)
    is_worker = multiprocessing.parent_process() is not None
    return 1 if is_worker or threading.current_thread() != threading.main_thread() else core_count()


def share(own: Callable[[], bool], others: Sequence[Callable[[], bool]]) -> None:
    """Call each function until it returns False: `own` here, and the others in a thread each."""
    abandoned = False
    errors: list[Exception] = []

    def repeat(work: Callable[[], bool]) -> None:
        try:
            while not abandoned and work():
                pass
        except Exception as error:
            errors.append(error)

    threads = [threading.Thread(target=repeat, args=(work,)) for work in others]
    for thread in threads:
        thread.start()
    try:
        while own():
            pass
        for thread in threads:
            thread.join()
    finally:
        abandoned = True
    if errors:
        raise errors[0]
