import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eloftr_jax import Matches, geometry
from eloftr_jax.evaluation import metrics
from eloftr_jax.matches import with_padding
from eloftr_jax.ops.geometry import pose
from eval.two_view_problems import SIZE, K, problem

KEY = jax.random.key(0)
SOLVERS = {
    "pose": lambda found, **options: geometry.relative_pose(KEY, found, K, K, **options),
    "homography": lambda found, **options: geometry.homography(KEY, found, **options),
    "fundamental": lambda found, **options: geometry.fundamental(KEY, found, **options),
}


def batch(problems):
    """Always four pairs of 512 slots, so that each solver compiles once."""
    return with_padding([p.found for p in problems], 512)


@pytest.mark.parametrize(("scene", "inliers"), [("general", 0.9), ("general", 0.3), ("forward", 0.6), ("planar", 0.6)])
def test_poses(scene, inliers):
    problems = [problem(seed, scene, inliers=inliers, noise=0.25) for seed in range(4)]
    R, t, used, valid = SOLVERS["pose"](batch(problems))
    T = np.array([p.T_0to1 for p in problems])
    errors = geometry.pose_error(R, t, T[:, :3, :3], T[:, :3, 3])
    assert valid.all()
    # Two poses can explain a plane equally well.
    assert np.sort(errors)[1 if scene == "planar" else -1] < 1
    assert ((t * T[:, :3, 3]).sum(axis=1)[errors < 1] > 0.99).all()
    np.testing.assert_allclose(used.sum(axis=1), 500 * inliers, atol=15)
    expected = [metrics.pose_error(pose(np.float64(a), np.float64(b)), c) for a, b, c in zip(R, t, T, strict=True)]
    np.testing.assert_allclose(errors, expected, atol=0.03)


def test_homographies_and_fundamental_matrices():
    planes = [problem(seed, "planar", inliers=0.25) for seed in range(4)]
    H = SOLVERS["homography"](batch(planes)).H
    assert geometry.corner_error(H, np.array([p.H_0to1 for p in planes]), np.array(SIZE)).max() < 1
    F = SOLVERS["fundamental"](batch([problem(seed, inliers=0.5) for seed in range(4)])).F
    exact = batch([problem(seed, inliers=1, noise=0) for seed in range(4)])
    assert np.median(geometry.sampson_error(F, exact.keypoints0, exact.keypoints1), axis=1).max() < 0.15


def hopeless():
    good, line = problem(0, inliers=1).found, np.linspace([0, 0], [600, 400], 300, dtype=np.float32)
    found = with_padding([good[:0], good[:3], good[np.zeros(99, int)], Matches(line, line + 9, np.ones(300))], 512)
    return found.replace(keypoints1=np.where(found.valid[..., None], found.keypoints1, np.nan))


@pytest.mark.parametrize("kind", SOLVERS)
def test_too_few_repeated_or_collinear_matches_are_not_valid(kind):
    *model, inliers, valid = SOLVERS[kind](hopeless())
    assert not valid.any()
    assert not inliers.any()
    assert all(np.isfinite(x).all() for x in model)


@pytest.mark.parametrize("kind", ["pose", *(pytest.param(x, marks=pytest.mark.slow) for x in list(SOLVERS)[1:])])
def test_gradients_follow_finite_differences_and_are_never_nan(kind):
    # With few matches, one outlier can make a second optimum, and a difference would jump between the two.
    rng = np.random.default_rng(0)
    found = batch([problem(seed, "planar" if kind == "homography" else "general", 200, 0.9, 0.2) for seed in range(4)])
    probe = rng.normal(size=(3, 3)) * {"pose": 1, "homography": [1, 1, 0], "fundamental": 1}[kind]

    def measure(points1, weights, found):
        model = SOLVERS[kind](found.replace(keypoints1=points1), weights=weights, samples=32)[0]
        each = (model * probe * (jnp.sign(model[:, 2:, 2:]) if kind == "fundamental" else 1)).sum(axis=(1, 2))
        return each.sum(), each

    both = jax.jit(jax.grad(measure, (0, 1), has_aux=True))
    start = found.keypoints1, np.ones((4, 512), np.float32)
    for which, (slope, size) in enumerate(zip(both(*start, found)[0], (0.02, 0.1), strict=True)):
        step = np.float32(size) * np.sign(slope) * found.valid.reshape(4, 512, *[1] * (1 - which))
        ends = [
            both(*(x + side * step if i == which else x for i, x in enumerate(start)), found)[1] for side in (1, -1)
        ]
        np.testing.assert_allclose((ends[0] - ends[1]) / 2, (slope * step).reshape(4, -1).sum(axis=1), rtol=0.1)
    assert all(np.isfinite(x).all() for x in both(hopeless().keypoints1, start[1], hopeless())[0])


@pytest.mark.parametrize("kind", SOLVERS)
def test_they_lower_for_accelerators_with_exact_products_and_no_call_to_the_host(kind):
    text = jax.jit(SOLVERS[kind]).trace(hopeless()).lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert "custom_call" not in text.replace("custom_call @mhlo.topk", "")
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_a_sharded_batch_needs_no_collective_and_gives_the_same():
    found, mesh = batch([problem(seed, "planar") for seed in range(4)]), jax.make_mesh((2,), ("pairs",))
    spread = jax.device_put(found, jax.NamedSharding(mesh, jax.P("pairs")))
    program = jax.jit(SOLVERS["homography"]).lower(spread).compile()
    assert not any(word in program.as_text() for word in ("all-gather", "all-reduce", "collective-permute"))
    np.testing.assert_allclose(program(spread).H, SOLVERS["homography"](found).H, rtol=1e-3, atol=1e-3)


def test_the_auc_is_the_benchmarks():
    errors = np.append(np.random.default_rng(0).exponential(6, 50), np.inf)
    np.testing.assert_allclose(geometry.auc(errors, np.array([5, 20])), [metrics.auc(errors, x) for x in (5, 20)], 1e-5)


def test_a_second_surface_just_past_the_threshold_does_not_pull_the_homography():
    planes = [problem(seed, "planar", inliers=1, noise=0.1) for seed in range(4)]
    for found, _, _ in planes:
        found.keypoints1[found.keypoints0[:, 1] > 400] += [5.5, 0]
    H = SOLVERS["homography"](batch(planes)).H
    assert geometry.corner_error(H, np.array([p.H_0to1 for p in planes]), np.array(SIZE)).max() < 0.15
