"""Handing tiles to threads on this machine, or to a dask.distributed cluster."""

import itertools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

from jaxrel.study.grid import Region
from jaxrel.study.job import Arrays, Runner

Tiles = Iterator[tuple[int, Region]]
Deliver = Callable[[int, Region, Arrays], None]

_REMOTE_RUNNERS: dict[str, Runner] = {}
_REMOTE_LOCK = threading.Lock()


def on_threads(evaluate: Callable[[Region], Arrays], tiles: Tiles, deliver: Deliver, workers: int) -> None:
    """An error or Ctrl-C stops every thread once its tile is done."""
    lock, stopped = threading.Lock(), threading.Event()

    def work() -> None:
        while not stopped.is_set():
            with lock:
                tile = next(tiles, None)
            if tile is None:
                return
            deliver(*tile, evaluate(tile[1]))

    with ThreadPoolExecutor(workers) as pool:
        try:
            for future in as_completed([pool.submit(work) for _ in range(workers)]):
                future.result()
        finally:
            stopped.set()


def _on_worker(name: str, payload: bytes, region: Region) -> Arrays:
    """Each worker unpacks and compiles a job once, and keeps only the latest."""
    with _REMOTE_LOCK:
        if name not in _REMOTE_RUNNERS:
            _REMOTE_RUNNERS.clear()
            _REMOTE_RUNNERS[name] = Runner(*pickle.loads(payload))
        runner = _REMOTE_RUNNERS[name]
    return runner.evaluate(region)


def cluster_threads(client: Any) -> int:
    return max(1, sum(client.nthreads().values()))


def on_cluster(runner: Runner, tiles: Tiles, deliver: Deliver, client: Any) -> None:
    """Results come back to this process, so workers need no shared disk. Dask redoes the tiles of a lost worker."""
    import cloudpickle
    from distributed import as_completed as completed

    # A task and not scattered data, which would be lost for good with the worker that held it.
    name, payload = (
        uuid.uuid4().hex,
        client.submit(bytes, cloudpickle.dumps((runner.job, runner.block, runner.outputs))),
    )
    running: dict[Any, tuple[int, Region]] = {}
    queue = completed(loop=client.loop)

    def top_up() -> None:
        for tile in itertools.islice(tiles, max(0, 3 * cluster_threads(client) - len(running))):
            future = client.submit(_on_worker, name, payload, tile[1], key=f"jaxrel-{name}-{tile[0]}")
            running[future] = tile
            queue.add(future)

    try:
        top_up()
        for future in queue:
            deliver(*running.pop(future), future.result())
            top_up()
    finally:
        client.cancel([*running, payload])
