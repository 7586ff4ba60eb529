"""`evaluate` on a user's pairs, with their metrics, and its tables."""

import csv
import io
import json

import cv2
import numpy as np
import pytest

from eloftr_jax import InputError, Matcher, Pair, evaluate, load_weights, table
from eloftr_jax.data.megadepth import read_scene
from eloftr_jax.evaluation.tasks import read_task
from eloftr_jax.ops.geometry import translation
from tests import scenery
from tests.helpers import SHIFT, grey_pair

GRID = np.argwhere(np.ones((8, 8))) * 20.0 + 40


def off_by(pixels):
    return lambda *_: (GRID, GRID + SHIFT + [pixels, 0])


def kinds(views):
    a, b = grey_pair()
    posed = views[0].image, views[1].image, scenery.K, scenery.K, scenery.relative(views, 0, 1)
    return {
        "plane": Pair.from_homography(a, b, translation(*SHIFT)),
        "flow": Pair.from_flow(a, b, np.broadcast_to(SHIFT, (*a.shape, 2))),
        "points": Pair.from_matches(a, b, GRID[::7], GRID[::7] + SHIFT),
        "pose": Pair.from_pose(*posed),
        "depth": Pair.from_depth(*posed[:2], views[0].depth, views[1].depth, *posed[2:]),
    }


def test_the_truth_decides_the_metrics(views):
    pairs, shares = kinds(views), {"within_1px", "within_3px", "within_5px"}
    poses, corners = {"auc@5", "auc@10", "auc@20"}, {"auc@3", "auc@5", "auc@10"}
    expected = {"plane": corners | shares, "flow": shares, "points": shares, "pose": poses, "depth": poses | shares}
    for kind, pair in pairs.items():
        results = evaluate("sift", data=[pair], estimator="lo-ransac")
        assert set(results["intervals"]) == expected[kind]
        assert min(results[key] for key in expected[kind]) > 50
    results = evaluate(off_by(2), data=[pairs["plane"], pairs["flow"], pairs["points"]])
    assert [results[f"within_{x}px"] for x in (1, 3, 5)] == [0, 100, 100]
    # Five shuffles all miss by 2 px, and the curve reaches the first of them along a slope.
    assert results["auc@10"] == pytest.approx(80 + 10 / 5, abs=0.1)
    assert set(evaluate("sift", data=pairs.values())["intervals"]) == poses | shares | {f"corner_{x}" for x in corners}


def test_own_metrics_get_their_mean_and_interval_and_names_stay_text(views):
    pairs = [Pair.from_homography(*grey_pair(), translation(*SHIFT), weight=x) for x in (1, 2, 6)]
    metrics = {
        "weight %": lambda found, pair: len(found) * pair.extras["weight"],
        "some": lambda _, pair: None if pair.extras["weight"] > 1 else 7,
    }
    names = "=1+1", "a_b & c|d", "007"
    results = evaluate(dict(zip(names, map(off_by, (0, 2, 4)), strict=True)), data=pairs, metrics=metrics)
    first = results["methods"]["=1+1"]
    assert (first["weight %"], first["some"]) == (192, 7)
    assert 64 <= first["intervals"]["weight %"][0] < 192 < first["intervals"]["weight %"][1] <= 384
    assert results["methods"]["007"]["difference"]["within_3px"] == -100
    assert [row[0] for row in csv.reader(io.StringIO(table(results, "csv")))] == ["method", "'=1+1", *names[1:]]
    assert all(
        text in table(results, "latex")
        for text in (r"a\_b \& c\textbar{}d", " 007 ", r"weight \%", "100.0 [100.0, 100.0]")
    )
    assert all(text in table(results, "markdown") for text in (r"| a_b & c\|d".replace("&", r"\&"), "| 007 "))
    with pytest.raises(InputError, match="'pairs' is taken"):
        evaluate("sift", data=pairs, metrics={"pairs": len})


def test_a_matcher_follows_the_protocol_but_for_its_own_options(tmp_path, views):
    root, weights = scenery.write_megadepth(views, tmp_path), load_weights()
    methods = {"weights": weights, "matcher": Matcher(weights), "own": Matcher(weights, max_matches=50, threshold=0.5)}
    settings = ["resize.long_side=320", "scoring.shuffles=1", "matching.opt_threshold=1"]
    found = evaluate(
        methods, "megadepth", images=root, index=root / "index", overrides=settings, output=tmp_path / "out"
    )["methods"]
    assert found["matcher"]["per_pair"] == found["weights"]["per_pair"]
    assert found["matcher"]["time"]["cached_pairs"] == 5
    assert found["own"]["matches"]["max"] == 50
    assert found["own"]["settings"]["own_options"] == {"max_matches": 50, "threshold": 0.5}
    assert not any(x["settings"]["matcher"]["search"] for x in found.values())


def test_the_command_scores_a_prepared_set_and_leaves_no_picture_of_an_earlier_run(tmp_path, cli, views):
    cli("prepare", "rgbd", scenery.write_rgbd(views, tmp_path / "frames"), "-o", tmp_path / "set")
    cli("eval", tmp_path / "set", "--count", 3, "-o", tmp_path / "out", "--weights", "sift", "sift")
    assert "within 3 px" in cli(
        "eval", "--data", tmp_path / "set", "--count", 3, "-o", tmp_path / "out", "--weights", "sift"
    )
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert (results["pairs"], results["within_3px"] > 80, results["auc@20"] > 50) == (3, True, True)
    assert not list((tmp_path / "out").glob("method-*"))


def test_glue_factorys_and_zebs_lists(tmp_path, views):
    T, cameras = scenery.relative(views, 0, 1), [*scenery.K.ravel()] * 2
    for number in (0, 1):
        cv2.imwrite(tmp_path / f"room_{number}.png", views[number].image)
    rows = {
        "glue.list": ["room_0.png", "room_1.png", *cameras, *T[:3, :3].ravel(), *T[:3, 3]],
        "overlaps.list": ["room_0.png", "room_1.png", 0.4, 1, *cameras, *T.ravel()],
        "room_0-1.txt": ["0.jpg", "1.jpg", 1, 1, *cameras, *T.ravel()],
    }
    for name, row in rows.items():
        (tmp_path / name).write_text(" ".join(map(str, row)))
        (pair,) = read_task("pose", None, tmp_path if name.endswith("txt") else tmp_path / name, None)
        assert [(shot.path.name, shot.turns) for shot in pair[:2]] == [("room_0.png", 0), ("room_1.png", 0)]
        np.testing.assert_allclose(pair.truth, T)


def test_an_overlap_matrix_gives_each_usable_pair_once(tmp_path):
    names, matrix = (
        np.array(["a", None, "c", "d"], object),
        np.array([[-1, 0.5, 0.6, 0.05], [0.5, -1, -1, -1], [0.4, -1, -1, -1], [0.9, -1, 0.3, -1]]),
    )
    np.savez(
        tmp_path / "s.npz",
        image_paths=names,
        depth_paths=names,
        intrinsics=[np.eye(3)] * 4,
        poses=[np.eye(4)] * 4,
        overlap_matrix=matrix,
    )
    scene = read_scene(tmp_path / "s.npz", tmp_path)
    assert scene.pairs.tolist() == [[0, 2], [2, 3]]
    np.testing.assert_allclose(scene.overlap, [0.4, 0.3])
