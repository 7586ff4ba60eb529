"""Builds the CPU kernels, once for each instruction set. If that fails, the package installs without them."""

import importlib.util
import platform
from pathlib import Path

from setuptools import Extension, setup

KERNELS = Path("eloftr_jax/ops/cpu/kernels")
# The floats in a vector, and the flags that allow it. The package picks a build at run time.
BUILDS = {"baseline": (4, [])}
if platform.machine() == "x86_64":
    BUILDS |= {"avx2": (8, ["-mavx2", "-mfma"]), "avx512": (16, ["-mavx512f", "-mfma"])}
FLAGS = ["-std=c++17", "-O3", "-g0", "-fno-wrapv", "-fvisibility=hidden", "-ffp-contract=fast", "-fno-math-errno"]


def extensions() -> list[Extension]:
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or platform.system() == "Windows":
        return []
    headers = str(Path(jaxlib.origin).with_name("include"))
    return [
        Extension(
            f"eloftr_jax.ops.cpu._{name}",
            sources=[str(KERNELS / "library.cc")],
            depends=sorted(map(str, KERNELS.glob("*.h"))),
            extra_compile_args=[*FLAGS, *flags, f"-DELOFTR_LANES={lanes}", "-isystem", headers],
            optional=True,
        )
        for name, (lanes, flags) in BUILDS.items()
    ]


if __name__ == "__main__":
    setup(ext_modules=extensions())
