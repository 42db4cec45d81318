"""Settings shared by every test."""

import os
from importlib.metadata import version
from pathlib import Path

# Compiling is most of the suite's time. Set through the environment so that subprocesses share the cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".cache" / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

# Tests run each kernel once on small inputs, so they skip machine-code optimization.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # XLA aborts on a flag that it no longer knows
    FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", FLAGS)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
