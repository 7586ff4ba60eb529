"""The building blocks that a project may use: layers, operations, the engine and the settings' base classes.

The projects of this package import nothing else of the core, so an outside project can do all that they do.
"""

import lazy_loader

# A module is an attribute of its package only once it has been imported.
import eloftr_jax.ops.cpu.calls
import eloftr_jax.ops.padding  # noqa: F401

# The names are listed in toolkit.pyi, and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub("eloftr_jax", __file__)
