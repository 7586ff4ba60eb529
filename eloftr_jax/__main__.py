import sys

from eloftr_jax.cli.main import main

sys.exit(main())
