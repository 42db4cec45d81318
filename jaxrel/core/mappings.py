"""Staying under Linux's limit on memory mappings, which some hundred compiled kernels can reach."""

import gc
from pathlib import Path

import jax


def share_of_mappings_used() -> float:
    """Of those that this process may have; 0 where the system does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


def make_room_for_code(most_share: float = 0.7) -> None:
    """Drop JAX's compiled code before a further compilation fails. Whatever is called again compiles again."""
    if share_of_mappings_used() > most_share:
        jax.clear_caches()
        gc.collect()
