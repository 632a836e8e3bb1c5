"""Run blocks in this process, on local cores through joblib, or on a Dask cluster. Results come in order."""

import itertools
import multiprocessing
import os
import pickle
import sys
import threading
from collections import deque
from collections.abc import Generator, Iterable
from typing import Any

from pp_congestion.errors import InputError, check_count
from pp_congestion.series.block import Block, run_block
from pp_congestion.series.job import Job, SeriesModel
from pp_congestion.series.ledger import Arrays

BLOCKS_PER_THREAD = 3
"""Blocks handed to a cluster ahead of time. More would only pile up profiles in the scheduler."""
_worker = threading.local()
_POOL_MODULE = "joblib.externals.loky.reusable_executor"


def _forget_pool() -> None:
    """A forked child inherits joblib's pool without the threads that serve it, and would wait for them for ever."""
    if module := sys.modules.get(_POOL_MODULE):
        vars(module).update(_executor=None, _executor_lock=threading.RLock())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_pool)


def check_workers(n_jobs: int, client: Any) -> None:
    """Refuse options that do not say where to run."""
    if n_jobs != -1:
        check_count("n_jobs (-1 for all cores)", n_jobs)
    if client is None:
        return
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    if n_jobs != 1:
        raise InputError("pass either n_jobs or client, not both")
    if client.status != "running":
        raise InputError(f"the Dask client is {client.status}; pass one that is connected")


def run_remote(job: bytes, block: Block) -> Arrays:
    """Run a block on a worker. Each task carries the job, so that no worker holds anything that others need."""
    if getattr(_worker, "job", None) != job:
        _worker.model, _worker.job = SeriesModel(pickle.loads(job)), job
    return run_block(_worker.model, block)


def on_cores(job: Job, blocks: Iterable[Block], n_jobs: int) -> Generator[Arrays, None, None]:
    """joblib's processes need no ``__main__`` guard, so they start from scripts and notebooks alike."""
    import joblib

    packed = pickle.dumps(job)
    pool = joblib.Parallel(n_jobs, backend="loky", return_as="generator", batch_size=1, max_nbytes=None)
    try:
        yield from pool(joblib.delayed(run_remote)(packed, block) for block in blocks)
    finally:  # a worker process does not end while processes of its own sit idle
        if multiprocessing.parent_process() and (idle := getattr(sys.modules.get(_POOL_MODULE), "_executor", None)):
            idle.shutdown()


def on_cluster(job: Job, blocks: Iterable[Block], client: Any) -> Generator[Arrays, None, None]:
    """Dask places the tasks, and runs those of a lost worker again."""
    packed, waiting = pickle.dumps(job), iter(blocks)
    running: deque[Any] = deque()
    try:
        while True:
            room = BLOCKS_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(running)
            for block in itertools.islice(waiting, max(room, 0)):
                running.append(client.submit(run_remote, packed, block, pure=False, priority=-block.first))
            if not running:
                return
            yield running[0].result()
            running.popleft()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))
