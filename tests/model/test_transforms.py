"""JAX's transforms, through a network wide enough to take every tuned route."""

import dataclasses
import runpy

import jax
import numpy as np
import pytest

from eloftr_jax import functional
from eloftr_jax.evaluation.seeded import seeded_weights, shifted_pair
from tests.helpers import ROOT, TINY

WIDE = dataclasses.replace(TINY, widths=(8, 8, 16, 128))
IMAGES0, IMAGES1 = np.stack([np.roll(shifted_pair(96, 64, seed), 32 * seed, axis=2) for seed in range(2)], axis=1)


@pytest.fixture(scope="module")
def weights():
    return functional.fuse(seeded_weights(WIDE))


@pytest.fixture(scope="module")
def expected(weights):
    found = functional.match(weights, IMAGES0, IMAGES1)
    assert found.valid.sum(axis=1).min() >= 5
    return found


def one(weights, image0, image1):
    return jax.tree.map(lambda x: x[0], functional.match(weights, image0[None], image1[None]))


def assert_same(a, b):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, atol=2e-3), a, b)


def sharded(weights, *images):
    mesh = jax.make_mesh((2,), ("pairs",), axis_types=(jax.sharding.AxisType.Auto,))
    specs = jax.P(), jax.P("pairs"), jax.P("pairs")
    return jax.jit(
        jax.shard_map(functional.match, mesh=mesh, in_specs=specs, out_specs=jax.P("pairs"), check_vma=False)
    )(weights, *images)


MAPS = {
    "vmap": jax.jit(jax.vmap(one, (None, 0, 0))),
    "pmap": jax.pmap(one, in_axes=(None, 0, 0)),
    "shard_map": sharded,
    "scan": jax.jit(lambda w, *images: jax.lax.scan(lambda _, pair: (None, one(w, *pair)), None, images)[1]),
}


@pytest.mark.parametrize("name", MAPS)
def test_maps_over_pairs(weights, expected, name):
    assert_same(MAPS[name](weights, IMAGES0, IMAGES1), expected)


def test_vmap_over_stacked_weights(weights, expected):
    other = jax.tree.map(lambda x: 1.1 * x, weights)
    stacked = jax.tree.map(lambda *x: np.stack(x), weights, other)
    both = jax.jit(jax.vmap(functional.match, (0, None, None)))(stacked, IMAGES0, IMAGES1)
    assert_same(jax.tree.map(lambda x: x[0], both), expected)
    assert_same(jax.tree.map(lambda x: x[1], both), functional.match(other, IMAGES0, IMAGES1))


def outputs(point, precision="float32"):
    found = functional.match(point[0], IMAGES0, point[1], precision=precision)
    return {"keypoints1": found.keypoints1, "confidence": found.confidence}


tangents = jax.jit(lambda point, direction: jax.jvp(outputs, (point,), (direction,))[1])
gradients = jax.jit(jax.grad(lambda point, share: sum(share[name] * x.sum() for name, x in outputs(point).items())))


def finite_differences(point, direction, step=1e-7):
    """In float64, where a step can be too small to cross the kink of a ReLU or to change a match."""
    with jax.enable_x64():
        moved = (jax.tree.map(lambda p, d, s=s: p + s * d.astype(float), point, direction) for s in (step, -step))
        up, down = (jax.device_get(outputs(x, "float64")) for x in moved)
    return {name: (up[name] - down[name]) / (2 * step) for name in up}


@pytest.mark.parametrize("moved", ["weights", "pixels"])
def test_jvp_and_grad_agree_with_finite_differences(weights, moved):
    rng, point = np.random.default_rng(0), (weights, IMAGES1)
    direction = tuple(
        jax.tree.map(lambda x, on=part == moved: on * x.std() * rng.standard_normal(x.shape, np.float32), tree)
        for part, tree in zip(("weights", "pixels"), point, strict=True)
    )
    forward, numeric = jax.device_get(tangents(point, direction)), finite_differences(point, direction)
    for output, expected in numeric.items():
        assert np.linalg.norm(forward[output] - expected) < 0.01 * np.linalg.norm(expected)
        gradient = jax.device_get(gradients(point, {name: 1.0 * (name == output) for name in numeric}))
        backward = sum(map(np.vdot, jax.tree.leaves(gradient), jax.tree.leaves(direction)))
        assert backward == pytest.approx(expected.sum(), abs=0.01 * np.linalg.norm(expected))


def example(name):
    return runpy.run_path(str(ROOT / "docs" / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_the_saliency_example_peaks_at_its_match():
    result = example("saliency")
    assert np.abs(result["peak"] - np.asarray(result["found"].keypoints1[0, result["slot"]])).max() < 8


@pytest.mark.slow
def test_the_gradient_norm_example_tells_pairs_apart():
    norms = np.asarray(example("gradient_norms")["norms"])
    assert np.isfinite(norms).all()
    assert len(set(norms[norms > 0])) == 3


@pytest.mark.slow
def test_the_adaptation_example_gains_correct_matches():
    correct = example("adaptation")["correct"]
    assert correct[-1] > correct[0] > 0


@pytest.mark.slow
def test_the_readmes_hard_pair_is_matched():
    assert np.sum(example("hard_pair")["error"] < 1) > 500


@pytest.mark.slow
def test_a_gradient_runs_from_a_homography_through_nnx_to_every_part():
    result = example("inside_nnx")
    assert result["error"] < 1
    assert [name for name, norm in result["norms"].items() if 0 < norm < np.inf] == ["backbone", "fine", "transformer"]


@pytest.mark.parametrize("kind", [jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto])
def test_jit_splits_a_sharded_batch_with_no_collective(weights, expected, kind):
    mesh = jax.make_mesh((2,), ("pairs",), axis_types=(kind,))
    images = jax.device_put((IMAGES0, IMAGES1), jax.NamedSharding(mesh, jax.P("pairs")))
    program = jax.jit(functional.match).lower(weights, *images).compile()
    assert not any(
        word in program.as_text() for word in ("all-gather", "all-reduce", "all-to-all", "collective-permute")
    )
    found = program(weights, *images)
    assert found.valid.addressable_data(0).shape[0] == 1
    assert_same(found, expected)


def test_without_compacting_slot_i_is_cell_i_and_the_linen_module_agrees(weights, expected):
    found = jax.device_get(
        functional.Matching(weights.config, compact=False).apply(weights.variables, IMAGES0, IMAGES1)
    )
    cells = np.floor(found.keypoints0[found.valid] / 8 + 0.5) @ [1, 12]
    np.testing.assert_array_equal(cells, np.nonzero(found.valid)[1])
    np.testing.assert_allclose(found.keypoints1[found.valid], expected.keypoints1[expected.valid], atol=2e-3)
