"""Recipes for the paper's tables. Benchmarks are in speed/."""

import os

# The peers import ONNX Runtime, which reports its use to its makers unless told not to.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
