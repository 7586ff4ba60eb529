from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from eloftr_jax import InputError, Matches, geometry
from eloftr_jax.evaluation import metrics
from eloftr_jax.matches import with_padding
from eloftr_jax.ops.geometry import pose, transform
from eloftr_jax.ops.target import compiling_for
from eval.two_view_problems import SIZE, K, problem

KEY = jax.random.key(0)
SOLVERS = {
    "pose": lambda found, **options: geometry.relative_pose(KEY, found, K, K, **options),
    "homography": lambda found, **options: geometry.homography(KEY, found, **options),
    "fundamental": lambda found, **options: geometry.fundamental(KEY, found, **options),
}
# The pose is estimated so often here that it repays an optimising compiler.
estimate_pose = jax.jit(partial(geometry.relative_pose, KEY), compiler_options={"xla_backend_optimization_level": 1})
RUN = SOLVERS | {"pose": lambda found: estimate_pose(found, *np.array([[K] * 4] * 2))}


def batch(problems):
    """Always four pairs of 512 slots, so that each solver compiles once."""
    return with_padding([p.found for p in problems], 512)


@pytest.mark.parametrize(("scene", "inliers"), [("general", 0.9), ("general", 0.3), ("forward", 0.6), ("planar", 0.6)])
def test_poses(scene, inliers):
    problems = [problem(seed, scene, inliers=inliers, noise=0.25) for seed in range(4)]
    R, t, used, valid = RUN["pose"](batch(problems))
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
    *model, inliers, valid = RUN[kind](hopeless())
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
    found, mesh = (
        batch([problem(seed, "planar") for seed in range(4)]),
        jax.make_mesh((2,), ("pairs",), devices=jax.devices("cpu")),
    )
    spread = jax.device_put(found, jax.NamedSharding(mesh, jax.P("pairs")))
    with compiling_for("cpu"):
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


def of_points(rows):
    return with_padding([Matches(x0, x1, np.ones(len(x0))) for x0, x1 in rows], 512)


@pytest.mark.parametrize("kind", SOLVERS)
def test_random_matches_are_not_valid_even_if_they_cluster_and_a_few_true_ones_are(kind):
    rng = np.random.default_rng(0)
    for spread in (None, 12):
        counts = 20, 50, 200, 500
        noise = [
            rng.uniform(0, SIZE, (2, n, 2)) if spread is None else rng.normal(240, spread, (2, n, 2)) for n in counts
        ]
        assert not RUN[kind](of_points(noise)).valid.any()
    scene = "planar" if kind == "homography" else "general"
    assert RUN[kind](batch([problem(seed, scene, 20, 0.9, 0.2) for seed in range(4)])).valid.all()


def test_a_camera_that_only_turned_has_no_translation_and_one_that_barely_moved_has():
    rng = np.random.default_rng(0)
    points, turns = (
        rng.uniform(0, SIZE, (400, 2)),
        Rotation.from_rotvec([[0, 0, 0]] * 2 + [[0.05, -0.1, 0.2]] * 2).as_matrix(),
    )
    rows = [
        (points, transform(K @ R @ np.linalg.inv(K), points) + rng.normal(0, x, points.shape))
        for R, x in zip(turns, (0, 0.3, 0, 0.7), strict=True)
    ]
    rows[3][1][:100] = rng.uniform(0, SIZE, (100, 2))
    R, t, used, valid = RUN["pose"](of_points(rows))
    assert (valid.all(), t.any(), used.sum(axis=1).min() > 270) == (True, False, True)
    assert geometry.pose_error(R, t, turns, 0 * t).max() < 0.05
    assert geometry.pose_error(R, t, turns, t + 1).min() == pytest.approx(90)
    # All moved by a pixel or two; and a far scene with one point in twenty near.
    steps = [
        rng.uniform(0, 3, 400),
        rng.uniform(1, 4, 400),
        30.0 * (np.arange(400) < 20) * rng.random(400),
        rng.uniform(0, 40, 400),
    ]
    moved = RUN["pose"](
        of_points([(points, points + np.outer(x, [1, 0]) + rng.normal(0, 0.1, points.shape)) for x in steps])
    )
    assert (np.abs(moved.t[:, 0]) > 0.99).all()


def test_a_matrix_that_is_no_camera_is_not_valid():
    found, bad = batch([problem(seed) for seed in range(4)]), np.array([K.T, K * [1, -1, 1], 2 * K, K])
    assert estimate_pose(found, bad, bad[[3] * 4]).valid.tolist() == [False, False, False, True]
    assert estimate_pose(found, bad[[3] * 4], bad).valid.tolist() == [False, False, False, True]


def test_matches_that_share_a_point_count_once():
    planes = [problem(seed, "planar", 400, 0.25) for seed in range(4)]
    for side, (found, _, H) in enumerate(planes):
        wrong = np.flatnonzero(np.abs(transform(H, found.keypoints0) - found.keypoints1).max(axis=1) > 5)
        (found.keypoints0 if side % 2 else found.keypoints1)[wrong[:200]] = 300, 200
    H = SOLVERS["homography"](batch(planes)).H
    assert geometry.corner_error(H, np.array([p.H_0to1 for p in planes]), np.array(SIZE)).max() < 1.5


def test_a_few_matches_before_a_wall_decide_the_fundamental_matrix():
    walls, things = (
        [problem(seed, scene, n, share, 0.2).found for seed in range(4)]
        for scene, n, share in (("planar", 496, 0.8), ("general", 16, 1))
    )
    rows = [
        (np.vstack([a.keypoints0, b.keypoints0]), np.vstack([a.keypoints1, b.keypoints1]))
        for a, b in zip(walls, things, strict=True)
    ]
    F, before = SOLVERS["fundamental"](of_points(rows)).F, with_padding(things, 16)
    assert np.median(geometry.sampson_error(F, before.keypoints0, before.keypoints1), axis=1).max() < 0.5


@pytest.mark.slow
def test_the_gradient_holds_through_a_long_lens_and_for_a_still_camera():
    rng, lens = np.random.default_rng(0), np.array([[15000.0, 0, 320], [0, 15000, 240], [0, 0, 1]])
    xyz, R = rng.uniform(-0.12, 0.12, (256, 3)), Rotation.from_rotvec([0.02, 0.2, 0]).as_matrix()
    points0, points1 = (
        np.float32(transform(lens, x[:, :2] / (x[:, 2:] + 6)) + rng.normal(0, 0.1, (256, 2))) for x in (xyz, xyz @ R.T)
    )

    @jax.jit
    @jax.value_and_grad
    def turn(points1):
        return geometry.relative_pose(KEY, (points0, points1), lens, lens, samples=256).R[0, 2]

    step = np.float32(0.02) * np.sign(slope := turn(points1)[1])
    assert (turn(points1 + step)[0] - turn(points1 - step)[0]) / 2 == pytest.approx(
        float((slope * step).sum()), rel=0.05
    )
    assert np.isfinite(turn(points0)[1]).all()


def test_matches_and_arrays_are_taken_as_they_come():
    torch, (found, _, H) = pytest.importorskip("torch"), problem(0, "planar", 200)
    tensors = {name: torch.tensor(x, requires_grad=True) for name, x in found.arrays.items()}
    for form in (
        found,
        tensors,
        (found.keypoints0, tensors["keypoints1"]),
        np.hstack([found.keypoints0, found.keypoints1]),
    ):
        plane = geometry.homography(KEY, form, samples=64)
        assert (plane.inliers.shape, bool(geometry.corner_error(plane.H, H, np.array(SIZE)) < 1)) == ((200,), True)
    for form in ([found, found], "matches.npz", (found.keypoints0, found.keypoints1[:5])):
        with pytest.raises(InputError, match="with_padding"):
            geometry.homography(KEY, form)
