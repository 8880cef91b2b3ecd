"""What must not stand in the lowered text of a program that is meant for accelerators too."""

import re
from contextlib import contextmanager

import jax


def faults(text, precision="float32"):
    """Products at a device's default precision, calls to the host, FFTs, and float64 in a float32 program."""
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    found = [line for line in products if "HIGHEST" not in line and re.search(r"f(32|64)>", line)]
    found += re.findall(r"custom_call @\w*callback.*|stablehlo\.(?:send|recv|infeed|outfeed|fft)\b.*", text)
    return found + re.findall(r".*[<x]f64>.*", text) * (precision == "float32")


@contextmanager
def recording(folder):
    """Write every program that is compiled in a block into a folder."""
    jax.config.update("jax_dump_ir_to", str(folder))
    try:
        yield
    finally:
        jax.config.update("jax_dump_ir_to", "")
