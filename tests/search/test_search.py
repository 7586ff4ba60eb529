import cv2
import numpy as np
import pytest
import skimage.data
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from eloftr_jax import InputError, Matcher, Matches, load_weights
from eloftr_jax.inference import devices, engine
from eloftr_jax.inference.features import FeatureCache, fingerprint
from eloftr_jax.inference.fitting import fit_pixels
from eloftr_jax.matches import no_matches
from eloftr_jax.ops.geometry import resize_matrix, transform, translation, turn
from eloftr_jax.search import doubt, rectifying, search, trials
from eloftr_jax.search.probes import Lead
from eloftr_jax.search.warping import fit_similarity
from eloftr_jax.verification import verify
from tests.helpers import DATA, SHIFT, SIZE, assert_same, grey_pair, needs_data

IMAGE0, IMAGE1 = grey_pair()
CENTRE = np.array(SIZE) / 2


def misses(found, H):
    return np.linalg.norm(transform(H, found.keypoints0) - found.keypoints1, axis=1)


@pytest.fixture
def passes(monkeypatch):
    """For each batch: whether it was only a probe."""
    log, run = [], devices.Team.run

    def record(team, function, *args, **static):
        log.extend([static["coarse"]] if function is engine._match else [])
        return run(team, function, *args, **static)

    monkeypatch.setattr(devices.Team, "run", record)
    return log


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


@pytest.mark.parametrize(("axis", "oblique_first"), [(0, False), (1, True)])
def test_a_plane_at_a_grazing_angle_is_found(matcher, axis, oblique_first):
    facing, scale = skimage.data.astronaut()[..., 1], np.roll([1 / 6.4, 1], axis)
    strip = cv2.resize(facing, None, fx=scale[0], fy=scale[1], interpolation=cv2.INTER_AREA)
    oblique, (x, y) = np.full_like(facing, 128), np.roll([200, 0], axis)
    oblique[y : y + len(strip), x : x + strip.shape[1]] = strip
    found = matcher.match(oblique, facing).swapped() if oblique_first else matcher.match(facing, oblique)
    close = misses(found, translation(x, y) @ resize_matrix((512, 512), strip.shape[::-1])) < 1
    assert close.sum() > max(100, 0.9 * len(found))


@pytest.mark.parametrize("far_first", [False, True])
def test_a_far_view_gets_a_closer_look(matcher, monkeypatch, far_first):
    far, (width, height) = skimage.data.moon()[: SIZE[1], : SIZE[0]], (SIZE[0] * 2 // 5, SIZE[1] * 2 // 5)
    far[140 : 140 + height, 20 : 20 + width] = cv2.resize(IMAGE0, (width, height), interpolation=cv2.INTER_AREA)
    H = translation(20, 140) @ resize_matrix(SIZE, (width, height))

    def match():
        return matcher.match(far, IMAGE0).swapped() if far_first else matcher.match(IMAGE0, far)

    found = match()
    monkeypatch.setattr(rectifying, "_MOST_ZOOM", 1)
    assert len(found) > 2 * len(match()) > 100
    assert np.median(misses(found, H)) < 0.15
    assert np.mean(misses(found, H) < 1) > 0.95


def test_a_far_view_is_magnified_before_it_is_judged(matcher, monkeypatch):
    far = skimage.data.moon()[: SIZE[1], : SIZE[0]]
    far[140:191, 20:84] = cv2.resize(IMAGE0, (64, 51), interpolation=cv2.INTER_AREA)
    monkeypatch.setattr(search.Search, "_closer", lambda self, found, best: found)
    found = matcher.match(IMAGE0, far)
    # Unmagnified, the 48 cells of that view would be the limit.
    assert np.sum(misses(found, translation(20, 140) @ resize_matrix(SIZE, (64, 51))) < 1) > 200


@pytest.mark.parametrize("far_first", [False, True])
def test_a_view_from_eight_times_as_far_is_found(matcher, far_first):
    near, far = skimage.data.astronaut()[..., 1], skimage.data.camera()
    far[300:364, 400:464] = cv2.resize(near, (64, 64), interpolation=cv2.INTER_AREA)
    found = matcher.match(far, near).swapped() if far_first else matcher.match(near, far)
    assert np.sum(misses(found, translation(400, 300) @ resize_matrix((512, 512), (64, 64))) < 1) > 200


def test_a_thing_that_is_small_in_both_views_gets_a_closer_look(matcher):
    views = [photo[: SIZE[1], : SIZE[0]] for photo in (skimage.data.moon(), skimage.data.clock())]
    views[0][80:176, 90:210] = views[1][70:166, 110:230] = cv2.resize(IMAGE0, (120, 96), interpolation=cv2.INTER_AREA)
    # It covers 180 cells.
    assert np.sum(misses(matcher.match(*views), translation(20, -10)) < 0.5) > 360


@pytest.mark.parametrize("seed", range(3))
def test_what_is_left_of_a_doubted_pair_is_right_and_spread_out(seed):
    rng = np.random.default_rng(seed)
    # A confident clump, fainter matches all over, and some wrong ones. The camera moves sideways.
    points0 = np.vstack([rng.uniform(100, 130, (30, 2)), rng.uniform(0, 480, (60, 2))])
    points1 = points0 + rng.uniform(5, 60, (90, 1)) * [1, 0]
    points1[70:, 1] += rng.choice([-1, 1], 20) * rng.uniform(30, 90, 20)
    left = doubt.remnant(Matches(points0, points1, np.repeat([0.9, 0.5], [30, 60])))
    assert len(left) == 14
    assert np.array_equal(left.keypoints0[:, 1], left.keypoints1[:, 1])
    assert not KDTree(left.keypoints0).query_pairs(15)


def test_a_plane_gets_a_polished_pass_only_if_it_is_sparse(matcher, passes, monkeypatch):
    H = translation(*CENTRE) @ turn(2, 135) @ translation(*-CENTRE)
    images = IMAGE0, cv2.warpPerspective(IMAGE0, H, SIZE, flags=cv2.INTER_CUBIC)
    dense, count = matcher.match(*images), passes.count(False)
    monkeypatch.setattr(search, "_SPARSE", 1)
    found = matcher.match(*images)
    assert passes.count(False) == 2 * count + 1
    assert_same(found[: len(dense)], dense)
    assert_same(Matcher(polish=False).match(*images), dense)
    assert np.sum(misses(found[len(dense) :], H) < 1) > max(5, 0.9 * (len(found) - len(dense)))
    assert not KDTree(np.hstack([found.keypoints0, found.keypoints1])).query_pairs(0.5)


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


def test_a_trial_ends_the_doubt_about_a_pair_that_alignment_cannot_vouch_for(matcher, monkeypatch):
    monkeypatch.setattr(doubt, "convinces", lambda *_: False)
    images, H = (IMAGE0, np.rot90(IMAGE0, 2)), translation(*np.subtract(SIZE, 1)) @ turn(2, 180)
    assert len(matcher.match(*images)) < 15  # Alignment saw enough, so its doubt stands.
    monkeypatch.setattr(search, "saw_enough", lambda *_: False)
    found = matcher.match(*images)
    assert np.sum(misses(found, H) < 0.5) > max(200, 0.9 * len(found))
    assert len(Matcher(polish=False).match(*images)) < 15
    assert len(matcher.match(page(0), page(0))) < 15
    monkeypatch.setattr(doubt, "FEW", len(found) + 1)
    assert len(matcher.match(*images)) == 14


def test_an_easy_pair_takes_one_pass_and_other_weights_never_search(matcher, passes, tiny_weights):
    matcher.match(IMAGE0, IMAGE1)
    assert passes == [False]
    assert (matcher.search, Matcher(tiny_weights).search, Matcher(tiny_weights, search=True).search) == (
        True,
        False,
        True,
    )
    assert load_weights().config.search


def test_search_does_not_encode_an_image_of_the_first_pass_again(matcher, monkeypatch):
    seen, pad = [], engine._padded
    monkeypatch.setattr(engine, "_padded", lambda image, *rest: seen.append(image.tobytes()) or pad(image, *rest))
    assert len(matcher.match(IMAGE0, np.rot90(IMAGE1, 2))) > 200
    assert len(seen) == len(set(seen)) > 2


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


@pytest.mark.parametrize("seed", range(3))
def test_a_far_and_a_near_view_of_a_deep_building_convince_in_either_order(seed):
    # Only the far view takes in enough windows to repeat.
    far = np.tile(cv2.resize(facade(seed), None, fx=0.5, fy=0.5, interpolation=cv2.INTER_AREA), (2, 2))
    H, points = np.diag([4.0, 4, 1]) @ translation(-100, -80), np.random.default_rng(seed).uniform(0, SIZE, (240, 2))
    # The right part curves away from the plane.
    parallax = np.maximum(points[:, :1] - 180, 0) ** 2 / 125 * [0, 1]
    found = Matches(transform(np.linalg.inv(H), points + parallax), points, np.ones(len(points)))
    on_plane, images = parallax[:, 1] < 4, (far / np.float32(255), IMAGE0 / np.float32(255))
    assert doubt.convinces(found, H, on_plane, images)
    assert doubt.convinces(found.swapped(), np.linalg.inv(H), on_plane, images[::-1])


@pytest.mark.parametrize("seed", range(3))
def test_matches_that_move_apart_convince_only_if_parallax_explains_that(seed):
    rng = np.random.default_rng(seed)
    points, on_plane = rng.uniform(0, SIZE, (300, 2)), np.arange(300) < 120
    angle, length = rng.uniform(0, 2 * np.pi, 300), np.where(on_plane, 0, rng.uniform(10, 45, 300))
    scattered = length[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    sideways, images = length[:, None] * np.sign(scattered) * [1, 0], 2 * (IMAGE0 / np.float32(255),)
    assert doubt.convinces(Matches(points, points + sideways, np.ones(300)), np.eye(3), on_plane, images)
    assert not doubt.convinces(Matches(points, points + scattered, np.ones(300)), np.eye(3), on_plane, images)


@pytest.mark.parametrize("seed", range(3))
def test_where_windows_repeat_large_layers_convince_if_they_are_rigid(seed, monkeypatch):
    points = np.random.default_rng(seed).uniform(0, SIZE, (400, 2))

    def convinces(shifts, repetition=0.5):
        monkeypatch.setattr(doubt, "_repetition", lambda *_: repetition)
        found = Matches(points, points + shifts, np.ones(400))
        return doubt.convinces(found, np.eye(3), ~shifts.any(axis=1), 2 * (IMAGE0 / np.float32(255),))

    storey, line = (points[:, 1] // height for height in (SIZE[1] / 3, 18))
    sliding = 28 * storey[:, None] * [1, 0]
    assert convinces(sliding)
    assert not convinces(sliding, repetition=0.9)
    assert not convinces(40 * (line[:, None] % 2) * [1, 0])
    assert not convinces(sliding + (storey[:, None] > 0) * np.random.default_rng(seed).normal(0, 5, (400, 2)))


def test_trials_go_past_a_false_lead_and_believe_no_unrelated_pair(matcher):
    def tried(images, *leads):
        fitted = [fit_pixels(image / np.float32(255), 640) for image in images]
        views, pixels = rectifying.Rectifier(*fitted, FeatureCache(0)), tuple(f.pixels for f in fitted)
        return trials.try_leads(matcher.engine, views, pixels, leads, no_matches())

    upside_down = translation(*np.subtract(SIZE, 1)) @ turn(2, 180)
    # The true lead is a little off, as one from a few cells is.
    false, true = Lead(upside_down, 2.0), Lead(turn(2, 4) @ np.diag([1.1, 1.1, 1]), 1.2)
    found = tried((IMAGE0, IMAGE1), true, false).found
    assert np.sum(misses(found, translation(*SHIFT)) < 1) > max(100, 0.9 * len(found))
    assert tried((IMAGE0, IMAGE1), true._replace(strength=0.5), false) is None
    for unrelated in ((page(0), page(9)), (facade(0), facade(9)), (IMAGE0, page(0))):
        assert tried(unrelated, Lead(np.eye(3), 9.0)) is None


@given(degrees=st.floats(-180, 180), zoom=st.floats(0.25, 4), seed=st.integers(0, 10**6))
def test_a_rough_lead_has_no_tilt_however_the_cells_lie(degrees, zoom, seed):
    rng = np.random.default_rng(seed)
    H, points = translation(40, -9) @ turn(2, degrees) @ np.diag([zoom, zoom, 1]), rng.uniform(0, 256, (60, 2))
    moved = np.vstack([transform(H, points[:30]), transform(H, points[30:] * [0.5, 1] + 400)])
    fitted, inliers = fit_similarity(points, moved, 1)
    np.testing.assert_allclose(fitted, H, atol=0.01)
    assert inliers.tolist() == 30 * [True] + 30 * [False]
    assert fit_similarity(points, 0 * points, 1)[0] is fit_similarity(points[:3], points[:3], 1)[0] is None


@pytest.mark.parametrize("seed", range(3))
def test_passes_that_share_no_geometry_outvote_only_few_matches_or_loose_ones_in_print(seed):
    rng = np.random.default_rng(seed)
    points, on_plane = rng.uniform(0, SIZE, (400, 2)), np.arange(400) < 120
    jumps = ~on_plane[:, None] * rng.uniform(-45, 45, (400, 2))
    scattered, rigid, smooth = (
        Matches(points, points + shifts, np.ones(400)) for shifts in (jumps, jumps * [1, 0], 6 * np.sin(points / 60))
    )
    paper, photo = (image / np.float32(255) for image in (page(seed), IMAGE0))
    assert doubt.refutes(scattered, rigid, np.eye(3), on_plane, (paper, 1 - paper))
    assert not doubt.refutes(scattered, rigid, np.eye(3), on_plane, (photo, photo))
    assert not doubt.refutes(rigid, rigid, np.eye(3), on_plane, (paper, paper))
    assert not doubt.refutes(scattered, smooth, np.eye(3), on_plane, (paper, paper))
    assert doubt.refutes(scattered, smooth[:40], np.eye(3), on_plane[:40], (photo, photo))


def test_a_refuted_pair_keeps_next_to_nothing(matcher, monkeypatch):
    x, y = np.meshgrid(*(np.arange(side, dtype=np.float32) for side in SIZE))
    images = IMAGE0, np.rot90(cv2.remap(IMAGE0, x + 12 * np.sin(y / 50), y, cv2.INTER_CUBIC), 2)
    assert len(matcher.match(*images)) > 500
    monkeypatch.setattr(doubt, "refutes", lambda *_: True)
    assert len(matcher.match(*images)) == 14


def test_matches_on_blank_margins_do_not_vouch_for_the_others():
    rng, paper = np.random.default_rng(0), np.ones(SIZE[::-1], np.float32)
    points = rng.uniform(0, SIZE, (700, 2))
    inked = points[:, 0] > 0.7 * SIZE[0]
    paper[:, round(0.7 * SIZE[0]) :] = IMAGE0[:, round(0.7 * SIZE[0]) :] / 255
    still = ~inked | (np.arange(700) % 5 == 0)
    found = Matches(points, points + ~still[:, None] * rng.uniform(-40, 40, (700, 2)), np.ones(700))
    assert doubt.convinces(found, np.eye(3), still, 2 * (rng.random(paper.shape, np.float32),))
    assert not doubt.convinces(found, np.eye(3), still, (paper, paper))


def test_a_pass_that_loses_most_matches_cannot_end_the_doubt(monkeypatch):
    match, matcher = rectifying.Rectifier.match, Matcher(polish=False)
    monkeypatch.setattr(doubt, "convinces", lambda found, *_: len(found) == 30)
    monkeypatch.setattr(rectifying.Rectifier, "match", lambda *args: match(*args).best(30))
    assert len(matcher.match(IMAGE0, IMAGE1)) < 15
    monkeypatch.setattr(search, "_KEPT", 0)
    assert len(matcher.match(IMAGE0, IMAGE1)) >= 30


def test_unrelated_photos_pages_and_facades_give_next_to_nothing(matcher, passes):
    photos = [getattr(skimage.data, name)()[: SIZE[1], : SIZE[0]] for name in ("camera", "brick", "grass", "coffee")]
    pairs = [
        *zip(photos, [*photos[1:], IMAGE0], strict=True),
        *((make(n), make(n + 9)) for make in (page, facade) for n in range(4)),
    ]
    for pair in pairs:
        passes.clear()
        assert len(matcher.match(*pair)) < 15
        assert passes.count(False) <= 2


@pytest.mark.parametrize("seed", range(3))
def test_another_page_gives_next_to_nothing_when_turned_or_magnified(matcher, seed):
    other = page(seed + 9)
    for view in (np.rot90(other, 2), cv2.resize(other[: SIZE[1] // 2, : SIZE[0] // 2], SIZE)):
        assert len(matcher.match(page(seed), view)) < 15


@needs_data
def test_unrelated_real_facades_give_next_to_nothing(matcher):
    photos = [
        cv2.resize(cv2.imread(path, 0), SIZE, interpolation=cv2.INTER_AREA)
        for path in sorted(DATA.glob("photos/urban100/*.jpg"))[72:]
    ]
    counts = [len(found) for found in matcher.match_many(list(zip(photos[::2], photos[1::2], strict=False)))]
    assert len(counts) > 10
    assert max(counts) < 15


@pytest.fixture(scope="module")
def mosaic():
    names = ("astronaut", "camera", "coffee", "gravel", "chelsea", "rocket")
    greys = [np.atleast_3d(getattr(skimage.data, name)())[..., 0] for name in names]
    squares = [cv2.resize(x, (512, 512), interpolation=cv2.INTER_CUBIC) for x in greys]
    return np.block([squares[:3], squares[3:]])


@pytest.mark.parametrize("template_first", [True, False])
def test_a_small_template_is_found_in_a_large_image(mosaic, template_first):
    images = (mosaic[90:250, 700:860], mosaic)[:: 1 if template_first else -1]
    found = Matcher(max_size=576).match(*images)
    found = found if template_first else found.swapped()
    assert np.sum(misses(found, translation(700, 90)) < 0.5) > 100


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
