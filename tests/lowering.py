"""Whether a program would run on CUDA and TPU without the host, and in single precision."""

import re

import jax
import numpy as np


def check(function, *arguments, **static):
    with jax.enable_x64(False):
        for platform in ("cuda", "tpu"):
            text = jax.export.export(function, platforms=[platform])(*arguments, **static).mlir_module()
            assert not re.search(r"@\w*callback|stablehlo\.(send|recv|outfeed|infeed)", text)
            # 64-bit integers remain as attributes of operations and as the compiler's own loop indices.
            assert not re.search(r"[<x]f64>", text)
            assert not re.search(r"[<x]u?i64>", re.sub(r"dense<[^>]*> : tensor<[^>]*>|array<i64[^>]*>", "", text))
            assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


def shapes(tree):
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), getattr(leaf, "dtype", type(leaf))), tree)
