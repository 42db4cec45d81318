"""The hardware and the versions that a measurement belongs to."""

import os
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

PACKAGES = ("jaxrel", "jax", "jaxlib", "numpy", "scipy", "relife")


def describe() -> str:
    import jax

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    devices = jax.devices()
    versions = ", ".join(f"{name} {_version(name)}" for name in PACKAGES)
    return (
        f"- Machine: {_processor()}, {cores} cores, {memory / 1e9:.0f} GB, {platform.system()}; "
        f"load average {os.getloadavg()[0]:.1f} at the start\n"
        f"- JAX devices: {len(devices)} x {devices[0].device_kind}, float64\n"
        f"- Versions: Python {platform.python_version()}, {versions}"
    )


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    for line in cpuinfo.read_text().splitlines() if cpuinfo.exists() else []:
        if line.startswith("model name"):
            return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
