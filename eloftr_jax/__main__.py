import sys

from eloftr_jax.cli.main import as_process

sys.exit(as_process())
