"""Variables that make the tests compile faster, and share what they compile. As a script, this prints them."""

from importlib.metadata import version

_XLA = (
    "cpu_use_fusion_emitters=false",
    "backend_optimization_level=1",
    "llvm_disable_expensive_passes=true",
    "backend_extra_options=xla_cpu_disable_loop_unrolling,xla_cpu_disable_slp_vectorizer",
    "cpu_parallel_codegen_split_count=1",
    "cpu_multi_thread_eigen=false",
)
VARIABLES = {
    "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "OPENBLAS_NUM_THREADS": "1",  # its idle threads spin on the other worker's core
}
if version("jax").startswith("0.10."):  # XLA aborts on a flag that it has dropped
    VARIABLES["XLA_FLAGS"] = " ".join(f"--xla_{flag}" for flag in _XLA)

if __name__ == "__main__":
    for name, value in VARIABLES.items():
        print(f"export {name}='{value}'")
