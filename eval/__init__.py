"""Recipes for the paper's tables. Those in speed/ also run under their released names, such as `eval.peers`."""

import os

__path__.append(os.path.join(__path__[0], "speed"))
# The peers import ONNX Runtime, which reports its use to its makers unless told not to.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
