"""Sharing float64 work among this machine's cores and devices."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax


def core_count() -> int:
    """The cores that this process may use, which in a container is fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_every_core(work: Callable[[int, Any], Any], starts: range) -> Iterator[Any]:
    """`work(start, device)` for each start, in order. Only a few results are held at a time."""
    devices = jax.local_devices()
    workers = max(len(devices), core_count() if devices[0].platform == "cpu" else 1)

    def task(number: int) -> Any:
        with jax.enable_x64(True):  # the setting belongs to a thread
            return jax.device_get(work(starts[number], devices[number % len(devices)]))

    with ThreadPoolExecutor(workers) as pool:
        pending = []
        try:
            for number in range(len(starts)):
                pending.append(pool.submit(task, number))
                # The first chunk runs alone, so that the kernel is compiled once.
                while len(pending) > (2 * workers if number else 0):
                    yield pending.pop(0).result()
            while pending:
                yield pending.pop(0).result()
        finally:
            pool.shutdown(cancel_futures=True)
