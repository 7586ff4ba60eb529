"""Pairs from labelled points, and the pixels that `Pair`'s makers take."""

import cv2
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from eloftr_jax import InputError, Pair, functional
from eloftr_jax.data.config import DataConfig, SyntheticConfig
from eloftr_jax.data.sources import make_source
from eloftr_jax.data.store import Store
from eloftr_jax.matches import Matches, save_matches
from eloftr_jax.ops.geometry import transform, translation, turn
from tests.helpers import photo, photometric_error

GREY = cv2.cvtColor(photo((128, 128)), cv2.COLOR_RGB2GRAY)
truth_of = jax.jit(functional.coarse_truth)


def turned(degrees, zoom=1.0):
    H = translation(64, 64) @ turn(2, degrees) @ np.diag([zoom, zoom, 1]) @ translation(-64, -64)
    return cv2.warpPerspective(GREY, H, (128, 128)), H


@given(degrees=st.integers(-180, 180), zoom=st.floats(0.7, 1.2), count=st.sampled_from([2, 3, 12]))
def test_labels_teach_their_own_cells_under_any_turn_and_no_others(degrees, zoom, count):
    (image1, H), points = turned(degrees, zoom), np.random.default_rng(count).uniform(30, 98, (count, 2))
    pair, dense = Pair.from_matches(GREY, image1, points, transform(H, points)), Pair.from_homography(GREY, image1, H)
    known = np.argwhere(np.isfinite(pair.view0.flow[..., 0]))[:, ::-1]
    np.testing.assert_allclose(known + pair.view0.flow[known[:, 1], known[:, 0]], transform(H, known), atol=0.01)
    assert np.linalg.norm(known[:, None] - points, axis=2).min(axis=1).max() < 15
    ours, theirs = jax.device_get(truth_of(functional.stack([pair, dense]))).valid
    assert 0 < ours.sum() <= 8 * count
    assert (ours & ~theirs).sum() <= 1


@pytest.mark.parametrize(
    ("points", "message"),
    [([[1, 2]], "needs 2 points"), ([[1, 2], [300, 4]], r"\(300, 4\) is outside"), ([1, 2, 3], "expected shape")],
)
def test_bad_points_are_named(points, message):
    with pytest.raises(InputError, match=message):
        Pair.from_matches(GREY, GREY, points, points)


def test_a_list_of_point_and_match_files_is_prepared_and_follows_the_augmentations(tmp_path, cli):
    (image1, H), points = turned(70), np.random.default_rng(0).uniform(25, 100, (12, 2))
    cv2.imwrite(tmp_path / "a.png", GREY)
    (exif := Image.Exif())[274] = 3
    Image.fromarray(image1[::-1, ::-1]).save(tmp_path / "b.jpg", exif=exif, quality=98)
    for name, rows in (("a.txt", points), ("b.txt", transform(H, points))):
        np.savetxt(tmp_path / name, rows)
    found = Matches(np.vstack([points, [[9, 9]]]), np.vstack([transform(H, points), [[90, 9]]]), np.ones(13))
    lines = ["a.png b.jpg a.txt b.txt"]
    for suffix in ("npz", "csv", "json"):
        cv2.imwrite(tmp_path / f"{suffix}.png", GREY)
        save_matches(found, tmp_path / f"m.{suffix}", np.arange(13) < 12)
        lines.append(f"{suffix}.png b.jpg m.{suffix}")
    (tmp_path / "list.txt").write_text("\n".join(lines))
    assert "5 images and 4 pairs" in cli("prepare", "matches", tmp_path / "list.txt", "-o", tmp_path / "set")
    for augment in (0, 1):
        config = DataConfig(size=(128, 128), augment=augment, synthetic=SyntheticConfig(photometric=0))
        source = make_source(Store(tmp_path / "set"), config, "all")
        for pair in (source.draw(0, np.random.default_rng(seed)) for seed in range(6)):
            assert photometric_error(pair) < 0.6 * photometric_error(pair, (2, 2))


def test_a_range_is_taken_if_it_is_plain_and_asked_for_if_not():
    dull = (35 + GREY * (93 / 255)).astype(np.uint8)

    def taken(image, **more):
        return Pair.from_homography(image, image, np.eye(3), **more).view0.image

    for image in (dull / 255, dull.astype(np.float32), dull.astype(int), dull * np.uint16(257), dull + 0.1):
        np.testing.assert_array_equal(taken(image), dull)
    np.testing.assert_array_equal(taken(dull // 30 / 255), dull // 30)
    for image in (dull / 127.5 - 1, (dull - dull.mean()) / dull.std(), dull / 255 * 4.4, dull * np.uint16(16)):
        with pytest.raises(InputError, match="value_range"):
            taken(image)
    np.testing.assert_array_equal(taken(dull / 127.5 - 1, value_range=(-1, 1)), dull)


def test_truth_is_in_a_files_stored_pixels_unless_told_otherwise(tmp_path):
    (exif := Image.Exif())[274] = 3
    Image.fromarray(GREY).save(path := tmp_path / "a.png", exif=exif)
    arguments = path, path, *[np.ones((128, 128))] * 2, *[np.diag([99, 99, 1])] * 2, np.eye(4)
    np.testing.assert_array_equal(Pair.from_depth(*arguments).view0.image, GREY)
    np.testing.assert_array_equal(Pair.from_depth(*arguments, exif=True).view0.image, GREY[::-1, ::-1])
