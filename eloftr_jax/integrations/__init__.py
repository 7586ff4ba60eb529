"""Our matchers in the place of kornia's, hloc's and glue-factory's. Only these modules import PyTorch."""

import os

# JAX would take three quarters of a GPU at its start, and leave PyTorch the rest.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
