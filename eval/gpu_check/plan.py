"""The figures of the check, the most useful first."""

from typing import Any, NamedTuple


class Figure(NamedTuple):
    part: str
    function: str  # "module.name"
    settings: dict[str, Any]
    kernels: str = ""  # ELOFTR_KERNELS
    needs: tuple[str, ...] = ()  # importable packages, beyond JAX, Flax, NumPy and OpenCV
    ahead: bool = True  # whether its programs can be compiled before its turn

    @property
    def name(self) -> str:
        values = ("x".join(map(str, x)) if isinstance(x, tuple) else f"{key} {x}" for key, x in self.settings.items())
        return ", ".join([self.part + f"-{self.kernels}" * bool(self.kernels), *values])


def figures(everything: bool, small: bool) -> list[Figure]:
    """`small` shrinks them, for a rehearsal on a CPU."""
    usual, large, step = ((128, 96), (160, 128), (64, 64)) if small else ((640, 480), (1152, 1152), (832, 832))
    shapes, both, training = [(usual, 1), (usual, 2 if small else 8), (large, 1)], ("", "mosaic"), ("optax", "pydantic")

    def agreement(kernels: str = "", precision: str = "bfloat16", model: str = "full", padded: bool = False) -> Figure:
        settings = {"size": usual, "precision": precision, "model": model, "padded": padded}
        return Figure("agreement", "agreement.with_cpu", settings, kernels)

    def times(shape: Any, kernels: str = "", precision: str = "bfloat16", variant: str = "full") -> Figure:
        settings = {"size": shape[0], "batch": shape[1], "precision": precision, "variant": variant}
        return Figure("times", "times.of_matching", settings, kernels)

    def authors(shape: Any, mode: str = "autocast", variant: str = "full") -> Figure:
        settings = {"size": shape[0], "batch": shape[1], "mode": mode, "variant": variant}
        return Figure("authors", "authors.of_matching", settings, needs=_AUTHORS, ahead=False)

    def authors_step(mode: str) -> Figure:
        return Figure("authors-step", "authors.of_step", {"size": step, "mode": mode}, needs=_AUTHORS, ahead=False)

    def profile(size: Any, kernels: str) -> Figure:
        return Figure("profile", "times.of_kernels", {"size": size}, kernels, ahead=False)

    plan = [figure for kernels in both for figure in (agreement(kernels), times(shapes[0], kernels))]
    plan += [authors(shapes[0]), *(profile(usual, kernels) for kernels in both)]
    plan += [Figure("step", "times.of_step", {"size": step}, needs=training), authors_step("autocast")]
    plan += [figure for shape in shapes[1:] for figure in (times(shape), times(shape, "mosaic"), authors(shape))]
    plan += [agreement(kernels, "tensorfloat32") for kernels in both]
    plan += [times(shapes[0], precision="tensorfloat32"), agreement(precision="float32"), agreement(model="bundled")]
    plan += [times(shapes[0], "no-cudnn"), times(shapes[0], variant="opt"), authors(shapes[0], variant="opt")]
    plan += [profile(large, kernels) for kernels in both]
    if everything:
        models, precisions = ("full", "opt", "bundled", "dense"), ("float32", "tensorfloat32", "bfloat16")
        cases = [(k, p, m, padded) for padded in (True, False) for m in models for p in precisions for k in both]
        plan += [agreement(*case) for case in cases if case[:2] != ("mosaic", "float32")]
        plan += [times(x, k, *mode) for x in shapes for k in both for mode in (("tensorfloat32",), ("bfloat16", "opt"))]
        plan += [authors_step("eager"), *(authors(shape, mode) for mode in ("eager", "compile") for shape in shapes)]
        runs = {
            "training": (*training, "orbax", "tensorboardX"),
            "evaluation": training,
            "tests": ("pytest", "hypothesis"),
        }
        plan += [Figure(name, f"runs.{name}", {}, needs=("skimage", *x), ahead=False) for name, x in runs.items()]
    return list({figure.name: figure for figure in plan}.values())


_AUTHORS = "torch", "kornia", "efficientloftr_inference"
