"""Flags that make XLA compile faster. Run as a script, this prints them."""

from importlib.metadata import version

FLAGS = ""
if version("jax").startswith("0.10."):  # XLA aborts on a flag that it has dropped
    _NAMES = "cpu_use_fusion_emitters=false", "backend_optimization_level=1", "llvm_disable_expensive_passes=true"
    FLAGS = " ".join(f"--xla_{name}" for name in _NAMES)

if __name__ == "__main__":
    print(FLAGS)
