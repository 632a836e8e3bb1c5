"""Time and memory, for every benchmark. Only the standard library is imported, so imports can be timed too."""

import importlib
import multiprocessing
import os
import platform
import re
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

TIMEOUT_SECONDS = 600


class Timing(NamedTuple):
    """What a call returned, its wall time, and the processor time of this process."""

    result: Any
    seconds: float
    processor_seconds: float


def timed(call: Callable[[], Any]) -> Timing:
    """Run the call once."""
    wall, processor = time.perf_counter(), time.process_time()
    result = call()
    return Timing(result, time.perf_counter() - wall, time.process_time() - processor)


def peak_mb() -> float:
    """The most resident memory that this process has had so far, on Linux or macOS."""
    if kilobytes := _system_value("/proc/self/status", "VmHWM"):  # Linux's ru_maxrss starts at the parent's peak
        return int(kilobytes.split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def traced_mb(call: Callable[[], Any]) -> float:
    """The most memory that Python and numpy take during the call, beyond its inputs."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def isolated(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a module-level function in a new interpreter, which shares no cache or memory with this one."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            result = pool.apply_async(function, arguments).get(TIMEOUT_SECONDS)
        except multiprocessing.TimeoutError:
            raise TimeoutError(f"no answer within {TIMEOUT_SECONDS} s") from None
        pool.close()
        pool.join()  # a worker that is terminated leaks its locks
    return result


def import_costs(*modules: str) -> list[tuple[float, float]]:
    """Import the modules in turn, and give the seconds and the MB that each adds."""
    costs = []
    for module in modules:
        before_mb = peak_mb()
        seconds = timed(lambda name=module: importlib.import_module(name)).seconds
        costs.append((seconds, peak_mb() - before_mb))
    return costs


def hardware() -> str:
    """Processor, memory and system in one line."""
    processor = _system_value("/proc/cpuinfo", "model name") or platform.processor() or platform.machine()
    memory_gb = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return f"{processor}, {os.cpu_count()} cores, {memory_gb:.0f} GB, {platform.system()}"


def versions(packages: Iterable[str]) -> str:
    """Python's version and those of the packages."""
    found = [f"Python {sys.version.split()[0]}"]
    for package in packages:
        try:
            found.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            found.append(f"{package} not installed")
    return ", ".join(found)


def _system_value(path: str, key: str) -> str:
    match = Path(path).exists() and re.search(rf"^{key}\s*:\s*(.*)", Path(path).read_text(), re.MULTILINE)
    return match[1] if match else ""
