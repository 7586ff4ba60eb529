import cv2
import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from eloftr_jax import InputError, Matcher, Matches
from eloftr_jax.inference.features import FeatureCache, fingerprint
from eloftr_jax.inference.warping import fit_similarity
from eloftr_jax.ops.geometry import resize_matrix, transform, translation, turn
from eloftr_jax.verification import verify
from tests.helpers import DATA, SHIFT, SIZE, assert_same, grey_pair, needs_data

IMAGE0, IMAGE1 = grey_pair()
CENTRE = np.array(SIZE) / 2


def misses(found, H):
    return np.linalg.norm(transform(H, found.keypoints0) - found.keypoints1, axis=1)


@pytest.mark.parametrize(("degrees", "zoom", "tilt"), [(90, 1, 1), (135, 1, 1), (-100, 2.6, 1), (5, 1, 3.3)])
def test_turns_zooms_and_tilts_are_found_without_duplicates(matcher, degrees, zoom, tilt):
    H = translation(*CENTRE) @ turn(2, degrees) @ np.diag([zoom / tilt, zoom, 1]) @ translation(*-CENTRE)
    image1 = cv2.warpPerspective(
        cv2.GaussianBlur(IMAGE0, (0, 0), 0.4 * tilt, sigmaY=0.1), H, SIZE, flags=cv2.INTER_CUBIC
    )
    found, once = matcher.match(IMAGE0, image1), Matcher(search=False).match(IMAGE0, image1)
    assert np.sum(misses(found, H) < 1) > max(80, 1.5 * np.sum(misses(once, H) < 1))
    assert np.mean(misses(found, H) < 3) > 0.9
    assert not KDTree(np.hstack([found.keypoints0, found.keypoints1])).query_pairs(0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("axis", "oblique_first"), [(0, False), (1, True)])
def test_a_plane_at_a_grazing_angle_is_found(matcher, axis, oblique_first):
    facing, scale = skimage.data.astronaut()[..., 1], np.roll([1 / 6.4, 1], axis)
    strip = cv2.resize(facing, None, fx=scale[0], fy=scale[1], interpolation=cv2.INTER_AREA)
    oblique, (x, y) = np.full_like(facing, 128), np.roll([200, 0], axis)
    oblique[y : y + len(strip), x : x + strip.shape[1]] = strip
    found = matcher.match(oblique, facing).swapped() if oblique_first else matcher.match(facing, oblique)
    close = misses(found, translation(x, y) @ resize_matrix((512, 512), strip.shape[::-1])) < 1
    assert close.sum() > max(100, 0.9 * len(found))


def test_a_far_view_is_magnified_before_it_is_judged(matcher):
    far = skimage.data.moon()[: SIZE[1], : SIZE[0]]
    far[140:191, 20:84] = cv2.resize(IMAGE0, (64, 51), interpolation=cv2.INTER_AREA)
    found = matcher.match(IMAGE0, far)
    # Unmagnified, the 48 cells of that view would be the limit.
    assert np.sum(misses(found, translation(20, 140) @ resize_matrix(SIZE, (64, 51))) < 1) > 200


@pytest.mark.slow
@pytest.mark.parametrize("far_first", [False, True])
def test_a_view_from_eight_times_as_far_is_found(matcher, far_first):
    near, far = skimage.data.astronaut()[..., 1], skimage.data.camera()
    far[300:364, 400:464] = cv2.resize(near, (64, 64), interpolation=cv2.INTER_AREA)
    found = matcher.match(far, near).swapped() if far_first else matcher.match(near, far)
    assert np.sum(misses(found, translation(400, 300) @ resize_matrix((512, 512), (64, 64))) < 1) > 200


@pytest.mark.slow
def test_a_thing_that_is_small_in_both_views_gets_a_closer_look(matcher):
    views = [photo[: SIZE[1], : SIZE[0]] for photo in (skimage.data.moon(), skimage.data.clock())]
    views[0][80:176, 90:210] = views[1][70:166, 110:230] = cv2.resize(IMAGE0, (120, 96), interpolation=cv2.INTER_AREA)
    # It covers 180 cells.
    assert np.sum(misses(matcher.match(*views), translation(20, -10)) < 0.5) > 360


def test_a_scene_with_depth_gets_polished_matches_between_its_aligned_ones(matcher):
    def behind(points):  # Where image 1's points are in image 0: turned, and bent as by a hill.
        return SIZE - np.float32(1) - points + 12 * np.sin(points[..., ::-1] / 50) * [1, 0]

    pixels = np.dstack(np.meshgrid(*map(np.arange, SIZE)))
    images = IMAGE0, cv2.remap(IMAGE0, behind(pixels).astype(np.float32), None, cv2.INTER_CUBIC)
    aligned, found = Matcher(polish=False).match(*images), matcher.match(*images)
    added = found[len(aligned) :]
    assert_same(found[: len(aligned)], aligned)
    assert len(added) > 0.5 * len(aligned) > 200
    assert np.mean(np.linalg.norm(behind(added.keypoints1) - added.keypoints0, axis=1) < 1) > 0.9
    assert KDTree(aligned.keypoints0).query(added.keypoints0)[0].min() > 1.9
    assert not KDTree(np.hstack([found.keypoints0, found.keypoints1])).query_pairs(0.5)


def test_an_easy_pair_keeps_its_first_pass_and_other_weights_never_search(matcher, tiny_weights):
    assert_same(matcher.match(IMAGE0, IMAGE1), Matcher(search=False).match(IMAGE0, IMAGE1))
    assert (matcher.search, Matcher(tiny_weights).search, Matcher(tiny_weights, search=True).search) == (
        True,
        False,
        True,
    )


def test_a_pinned_image_stays_in_the_cache_however_long_it_is_away():
    cache, key = FeatureCache(0).about([IMAGE0 / np.float32(255)], 2**20), (fingerprint(IMAGE0 / np.float32(255)), SIZE)
    for name in (key, *range(40)):
        cache.note(name, np.zeros(1), returns=None)
    assert (cache.get(key) is None, cache.get(0) is None) == (False, True)


def page(seed):
    """Few words in one font, so that any two pages share many."""
    rng, image = np.random.default_rng(seed), np.full(SIZE[::-1], 245, np.uint8)
    words = [
        "the",
        "of",
        "and",
        "that",
        "with",
        "from",
        "which",
        "their",
        "matching",
        "image",
        "point",
        "camera",
        "were",
    ]
    for y in range(20, SIZE[1], 18):
        cv2.putText(image, " ".join(rng.choice(words, 12)), (10, y), 0, 0.5, 20, 1, cv2.LINE_AA)
    return image


def facade(seed):
    rng = np.random.default_rng(seed)
    bay = np.full(rng.integers(22, 44, 2), rng.integers(140, 220), np.uint8)
    bay[5:-7, 5:-5] = rng.integers(20, 90)
    bay[:, rng.integers(8, 14)] = 230
    wall = np.tile(bay, (13, 16))[: SIZE[1], : SIZE[0]] + rng.normal(0, 6, SIZE[::-1])
    return cv2.GaussianBlur(wall, (0, 0), 0.8).clip(0, 255).astype(np.uint8)


@given(degrees=st.floats(-180, 180), zoom=st.floats(0.25, 4), seed=st.integers(0, 10**6))
def test_a_rough_lead_has_no_tilt_however_the_cells_lie(degrees, zoom, seed):
    rng = np.random.default_rng(seed)
    H, points = translation(40, -9) @ turn(2, degrees) @ np.diag([zoom, zoom, 1]), rng.uniform(0, 256, (60, 2))
    moved = np.vstack([transform(H, points[:30]), transform(H, points[30:] * [0.5, 1] + 400)])
    fitted, inliers = fit_similarity(points, moved, 1)
    np.testing.assert_allclose(fitted, H, atol=0.01)
    assert inliers.tolist() == 30 * [True] + 30 * [False]
    assert fit_similarity(points, 0 * points, 1)[0] is fit_similarity(points[:3], points[:3], 1)[0] is None


def test_unrelated_photos_pages_and_facades_give_nothing_and_say_why(matcher):
    photos = [getattr(skimage.data, name)()[: SIZE[1], : SIZE[0]] for name in ("camera", "brick")]
    pairs = [*zip(photos, [*photos[1:], IMAGE0], strict=True)]
    pairs += [(make(n), make(n + 9)) for make in (page, facade) for n in range(2)]
    results = list(matcher.match_many(pairs))
    assert [len(found) for found in results] == [0] * 6
    assert "seem unrelated" in results[2].reason


def test_the_order_of_the_images_does_not_decide(matcher):
    turned = np.rot90(IMAGE1, 2)
    there, back = matcher.match(IMAGE0, turned), matcher.match(turned, IMAGE0)
    assert min(len(there), len(back)) > 0.9 * max(len(there), len(back)) > 300


def test_a_mirrored_pair_gets_its_mirrored_matches(matcher):
    found = matcher.match(IMAGE0, IMAGE1[:, ::-1])
    H = translation(SIZE[0] - 1, 0) @ np.diag([-1, 1, 1]) @ translation(*SHIFT)
    assert np.sum(misses(found, H) < 1) > 0.95 * len(found) > 500


def test_a_symmetric_part_does_not_hide_that_a_pair_is_mirrored(matcher):
    image = IMAGE0.copy()
    image[:, -40:] = image[:, -80:-40][:, ::-1]
    found = matcher.match(image, image[:, ::-1])
    assert np.sum(misses(found, translation(SIZE[0] - 1, 0) @ np.diag([-1, 1, 1])) < 1) > 0.95 * len(found) > 500


@pytest.mark.slow
@needs_data
def test_search_keeps_the_first_geometry_of_a_striped_facade(matcher):
    images = [DATA / f"cases/pairs/facade_{x}.png" for x in "ab"]
    for found in (matcher.match(*images), matcher.match(*images[::-1]).swapped()):
        corners = np.array([[0, 0], [384, 0], [0, 288], [384, 288.0]])
        assert np.abs(transform(verify(found, "homography", 3)[0], corners) - corners - (-70, -40)).mean() < 3


def test_what_a_mask_hides_is_no_evidence(matcher):
    image0, image1, mask = IMAGE0.copy(), np.rot90(IMAGE1, 2).copy(), np.ones(SIZE[::-1], bool)
    image0[-90:] = image1[-90:] = skimage.data.camera()[100:190, 100:420]
    mask[-90:] = False
    found = matcher.match(image0, image1, mask, mask)
    H = translation(*np.subtract(SIZE, 1)) @ turn(2, 180) @ translation(*SHIFT)
    assert np.sum(misses(found, H) < 1) > 0.95 * len(found) > 100


def test_a_shared_black_frame_is_no_evidence(matcher):
    inside = np.hypot(*(np.indices(SIZE[::-1]).T - CENTRE[::-1]).T) < 115
    found = matcher.match(IMAGE0 * inside, IMAGE1 * inside)
    assert np.sum(misses(found, translation(*SHIFT)) < 1) > 0.98 * len(found) > 200
    assert not len(matcher.match(IMAGE0 * inside, skimage.data.moon()[: SIZE[1], : SIZE[0]] * inside))


def test_print_and_a_drawing_held_in_alpha_still_match(matcher):
    sheets = page(0), np.roll(page(0), SHIFT[::-1], (0, 1))
    for pair in (sheets, [np.dstack([0 * x, 0 * x, 0 * x, 245 - np.minimum(x, 245)]) for x in sheets]):
        assert np.sum(misses(matcher.match(*pair), translation(*SHIFT)) < 1) > 400


def test_few_matches_carry_no_point_far():
    points = np.random.default_rng(0).uniform(0, SIZE, (14, 2))
    grid = np.argwhere(np.ones(SIZE)[::8, ::8]) * 8.0
    assert Matches(points, points + 5, np.ones(14)).transfer(grid)[1].mean() < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_another_page_gives_nothing_when_turned_or_magnified(matcher, seed):
    other = page(seed + 9)
    for view in (np.rot90(other, 2), cv2.resize(other[: SIZE[1] // 2, : SIZE[0] // 2], SIZE)):
        assert not len(matcher.match(page(seed), view))


@pytest.mark.slow
@needs_data
def test_unrelated_real_facades_give_nothing(matcher):
    photos = [
        cv2.resize(cv2.imread(path, 0), SIZE, interpolation=cv2.INTER_AREA)
        for path in sorted(DATA.glob("photos/urban100/*.jpg"))[72:]
    ]
    counts = [len(matcher.match(*pair)) for pair in zip(photos[::2], photos[1::2], strict=False)]
    assert len(counts) > 10
    assert np.count_nonzero(counts) <= 1


@pytest.fixture(scope="module")
def mosaic():
    names = ("astronaut", "camera", "coffee", "gravel", "chelsea", "rocket")
    greys = [np.atleast_3d(getattr(skimage.data, name)())[..., 0] for name in names]
    squares = [cv2.resize(x, (512, 512), interpolation=cv2.INTER_CUBIC) for x in greys]
    return np.block([squares[:3], squares[3:]])


@pytest.mark.slow
@pytest.mark.parametrize("template_first", [True, False])
def test_a_small_template_is_found_in_a_large_image(mosaic, template_first):
    images = (mosaic[90:250, 700:860], mosaic)[:: 1 if template_first else -1]
    found = Matcher(max_size=576).match(*images)
    found = found if template_first else found.swapped()
    assert np.sum(misses(found, translation(700, 90)) < 0.5) > 100


@pytest.mark.slow
def test_tiles_are_exact_and_leave_no_seams_or_duplicates(mosaic):
    H = np.array([[0.97, 0.08, 12.3], [-0.06, 1.02, 41.6], [2e-5, 0, 1]])
    image1 = cv2.warpPerspective(mosaic, H, mosaic.shape[::-1], flags=cv2.INTER_CUBIC)
    found = Matcher(max_size=384, tiles=True).match(mosaic, image1)
    assert np.median(misses(found, H)) < 0.1
    cells = np.floor(found.keypoints0 / 8 + 0.5).astype(int)
    assert len(np.unique(cells, axis=0)) == len(found) > 10000
    for axis in (0, 1):
        counts = np.bincount(cells[:, axis])
        assert counts[63:65].min() > 0.6 * np.median(counts[56:72])
    assert verify(found, "homography", 1)[1].mean() > 0.9


def test_chosen_points_go_where_the_matches_do(matcher):
    large = [cv2.resize(x, None, fx=4, fy=4, interpolation=cv2.INTER_CUBIC) for x in (IMAGE0, IMAGE1)]
    points = np.random.default_rng(0).uniform(40, 200, (50, 2))
    for scale, found in ((1, matcher.match(IMAGE0, IMAGE1)), (4, Matcher(max_size=320).match(*large))):
        landed, valid = found.transfer([*scale * points, (-99, 5), (np.nan, 5)])
        assert (valid[:-2].mean() > 0.9, valid[-2:].any(), np.isnan(landed[-2:]).all()) == (True, False, True)
        assert np.abs(landed[:-2] / scale - points - SHIFT)[valid[:-2]].max() < 0.3
    assert found[:3].transfer(points)[1].sum() == len(found.transfer([])[0]) == 0
    with pytest.raises(InputError, match=r"shape \(N, 2\)"):
        found.transfer(np.zeros((4, 3)))


def awkward(kind, rng):
    """Two images, the mask of the first, and the shift between them."""
    names = "astronaut", "camera", "coffee", "chelsea"
    scene = cv2.resize(np.atleast_3d(getattr(skimage.data, rng.choice(names))())[..., 0], (400, 336))
    if kind == "symmetric":
        scene[:, 200:] = scene[:, :200][:, ::-1]
    if kind == "repeated":
        scene[:, 120:] = np.tile(scene[:, 50:120], 4)
    (x, y), (left, top), (width, height) = rng.integers(-36, 37, 2), rng.integers(60, 130, 2), rng.integers(36, 80, 2)
    views = [scene[40 - dy :, 40 - dx :][: SIZE[1], : SIZE[0]] for dx, dy in ((0, 0), (x, y))]
    image0, image1 = (np.uint8(np.clip(view + rng.normal(0, 3, view.shape), 0, 255)) for view in views)
    (mask := np.zeros(SIZE[::-1], bool))[top : top + height, left : left + width] = True
    if kind == "template":
        return image0[top : top + 96, left : left + 96], image1, None, (x + left, y + top)
    if kind != "masked":  # So little in common that one pass is not enough.
        image1[: SIZE[1] * 2 // 3] = skimage.data.moon()[: SIZE[1] * 2 // 3, : SIZE[0]]
    return image0, image1, mask if kind == "masked" else None, (x, y)


@pytest.mark.parametrize("kind", ["masked", "template", "symmetric", "repeated"])
@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 6), marks=pytest.mark.slow)])
def test_the_default_is_no_worse_than_one_pass(matcher, kind, seeds):
    one_pass, total = Matcher(search=False), 0
    for seed in seeds:
        *inputs, shift = awkward(kind, np.random.default_rng(seed))
        once, found = (misses(x.match(*inputs), translation(*shift)) < 3 for x in (one_pass, matcher))
        if once.sum() >= max(8, len(once) / 2):
            assert found.sum() >= 0.8 * once.sum(), seed
            assert np.mean(~found) <= np.mean(~once) + 0.03, seed
        total += once.sum()
    assert total >= 8


@pytest.mark.slow
def test_the_verdict_holds_for_another_head():
    matcher = Matcher(variant="opt", align=False)
    assert [len(matcher.match(page(seed), page(seed + 9))) for seed in range(2)] == [0, 0]
    assert np.sum(misses(matcher.match(IMAGE0, IMAGE1), translation(*SHIFT)) < 1) > 300


@pytest.mark.slow
@needs_data
def test_a_symmetric_building_is_not_mirrored(matcher):
    found = matcher.match(*(DATA / f"cases/search/symmetric_{x}.png" for x in "ab"))
    assert len(found) > 2000
    assert np.linalg.det(verify(found, "homography", 3)[0]) > 0
