import json
import os

import cv2
import numpy as np
import pytest

import eloftr_jax
from eloftr_jax import ModelConfig, load_weights, save_weights
from eloftr_jax.evaluation import tasks
from eloftr_jax.evaluation.cases import Files
from eloftr_jax.evaluation.estimators import estimate_pose
from eloftr_jax.evaluation.protocol import PROTOCOLS
from eloftr_jax.evaluation.report import results_table
from eloftr_jax.io.files import read_text
from eloftr_jax.io.settings import read_settings
from eloftr_jax.ops.geometry import translation, turn
from eloftr_jax.projects.bundled.protocol import Protocol
from tests import scenery
from tests.helpers import DATA, SIZE, finish, needs_data, start_hosts


@pytest.fixture
def evaluate(cli, tmp_path):
    def run(*words, output="out"):
        cli("eval", *words, "-o", tmp_path / output, "--json", tmp_path / "results.json")
        return json.loads((tmp_path / "results.json").read_text())

    return run


@pytest.fixture
def pose_task(tmp_path, views):
    root = scenery.write_photos(views, tmp_path / "photos")
    return (
        "pose",
        "--pairs",
        root / "pairs.txt",
        "--images",
        root,
        "--max-size",
        640,
        "--no-search",
        "scoring.shuffles=2",
    )


@pytest.mark.parametrize("estimator", ["ransac", "lo-ransac", "jax"])
def test_pose(tmp_path, evaluate, pose_task, estimator):
    results = evaluate(*pose_task, "--estimator", estimator)
    assert 60 < results["auc@5"] < results["auc@10"] < results["auc@20"] <= 100
    assert results["precision"] > 90
    assert results["matches"]["min"] > 200
    assert results["settings"]["scoring"]["estimator"] == estimator
    assert all(cv2.imread(tmp_path / "out" / name) is not None for name in ("recall.png", "worst-1.png"))


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [1, 2])
def test_results_do_not_depend_on_devices_or_hosts(tmp_path, evaluate, pose_task, batch_size):
    """Both sides take one batch size. Another rounds differently, and one changed match changes RANSAC's draws."""
    pose_task = *pose_task, "--batch-size", batch_size
    expected = evaluate(*pose_task)["per_pair"]
    for process in start_hosts(
        "eval", *pose_task, "-o", tmp_path / "hosts", env=os.environ | {"JAX_NUM_CPU_DEVICES": "1"}
    ):
        finish(process)
    # The compiler rounds differently for another number of threads.
    for ours, theirs in zip(
        json.loads((tmp_path / "hosts/results.json").read_text())["per_pair"], expected, strict=True
    ):
        assert ours == theirs | {"errors": pytest.approx(theirs["errors"], abs=1e-4)}


def test_the_cache_resumes_and_is_never_stale(tmp_path, evaluate, pose_task, views):
    def cached(*words):
        return evaluate(*pose_task, *words)["time"]["cached_pairs"]

    first = evaluate(*pose_task)
    gone, cut, *_ = (tmp_path / "out/predictions").iterdir()
    gone.unlink()
    cut.write_bytes(cut.read_bytes()[:99])
    resumed = evaluate(*pose_task)
    assert (resumed["time"]["cached_pairs"], resumed["per_pair"]) == (3, first["per_pair"])
    assert cached("scoring.ransac_px=1") == 5
    assert cached("resize.as_authors=true") == 0
    weights = load_weights()
    weights.variables["params"]["fine"]["half"]["conv"]["bias"] += 0.01
    save_weights(weights, tmp_path / "other.safetensors")
    assert cached("--weights", tmp_path / "other.safetensors") == 0
    cv2.imwrite(tmp_path / "photos/images/0.png", views[0].image // 2)
    assert cached() == 3


def test_a_pair_without_matches_counts_and_a_missing_image_is_an_error(tmp_path, cli, evaluate, pose_task, views):
    cv2.imwrite(tmp_path / "photos/images/4.png", 0 * views[4].image)
    results = evaluate(*pose_task)
    assert (results["pairs"], results["failed_pairs"]) == (5, 2)
    assert 40 < results["auc@20"] < 60
    (tmp_path / "photos/images/4.png").unlink()
    assert "4.png: no such file" in cli("eval", *pose_task, "-o", tmp_path / "out", code=1)


def test_exif_turns_stand_an_image_up_for_matching_only(tmp_path, evaluate, views):
    cv2.imwrite(tmp_path / "0.png", views[0].image)
    cv2.imwrite(tmp_path / "1.png", np.rot90(views[2].image, -1))
    K1 = np.array([[300, 0, (SIZE[1] - 1) / 2], [0, 300, (SIZE[0] - 1) / 2], [0, 0, 1]])
    T = scenery.pose(turn(2, 90), np.zeros(3)) @ scenery.relative(views, 0, 2)
    (tmp_path / "pairs.txt").write_text(
        " ".join(map(str, ["0.png", "1.png", 0, 1, *scenery.K.ravel(), *K1.ravel(), *T.ravel()]))
    )
    assert evaluate("pose", "--pairs", tmp_path / "pairs.txt")["precision"] > 90


@pytest.mark.parametrize(
    ("task", "resize"), [("megadepth", "resize.long_side=320"), ("scannet", "resize.size=[320,256]")]
)
def test_small_trees_in_the_data_sets_layout(tmp_path, evaluate, views, task, resize):
    root = getattr(scenery, f"write_{task}")(views, tmp_path / task)
    results = evaluate(
        task,
        "--images",
        root,
        "--index",
        root / "index",
        resize,
        "matching.threshold=",
        "matching.position_size=",
        "--estimator",
        "lo-ransac",
    )
    assert (results["pairs"], results["failed_pairs"]) == (5, 0)
    assert results["auc@10"] > 80
    assert results["precision"] > 85


def test_scannet_poses_agree_between_files_and_index(tmp_path, views):
    root = scenery.write_scannet(views, tmp_path)
    from_files = [pair.truth for pair in tasks.scannet_pairs(root / "index", root)]
    for path in root.glob("*/pose/*"):
        path.unlink()
    np.testing.assert_allclose(
        [pair.truth for pair in tasks.scannet_pairs(root / "index", root)], from_files, atol=1e-6
    )


def test_hpatches(tmp_path, cli, evaluate, views):
    large = cv2.resize(views[0].image, (640, 512), interpolation=cv2.INTER_CUBIC)
    H = translation(40, -20) @ turn(2, 6)
    for name in ("v_room", "v_talent"):
        (tmp_path / "hp" / name).mkdir(parents=True)
        for number, image in ((1, large), (2, cv2.warpPerspective(large, H, (640, 512)))):
            cv2.imwrite(tmp_path / f"hp/{name}/{number}.ppm", cv2.cvtColor(image, cv2.COLOR_GRAY2BGR))
        np.savetxt(tmp_path / f"hp/{name}/H_1_2", H)
    results = evaluate("hpatches", "--images", tmp_path / "hp", "resize.short_side=256")
    assert results["pairs"] == 1
    assert results["auc@3"] > 85
    (tmp_path / "hp/v_room/2.ppm").unlink()
    assert "2.ppm: no such file" in cli("eval", "hpatches", "--images", tmp_path / "hp", code=1)


def test_protocols_set_the_authors_network_and_leave_other_weights_their_own():
    matching = read_settings(Protocol, PROTOCOLS / "scannet.yaml").matching
    full, opt = (matching.applied_to(ModelConfig(), variant) for variant in ("full", "opt"))
    assert (full.threshold, full.border, opt.opt_threshold, opt.border) == (0.1, 0, 20, 1)
    assert matching.applied_to(ModelConfig(opt_threshold=9), "opt").opt_threshold == 9


def test_the_papers_row_stands_beside_the_complete_set_only():
    paper = read_settings(Protocol, PROTOCOLS / "megadepth.yaml").paper
    results = {
        "auc@5": 1.0,
        "auc@10": 2.0,
        "auc@20": 3.0,
        "precision": 4.0,
        "matches": {"mean": 5.0},
        "settings": {"variant": "full"},
    }
    assert "56.4" in results_table(results | {"pairs": 1500}, paper)
    assert "paper" not in results_table(results | {"pairs": 1499}, paper)


@needs_data
@pytest.mark.parametrize("task", ["megadepth", "scannet"])
def test_the_real_indexes_give_1500_pairs_and_name_a_missing_image(tmp_path, cli, task):
    index = DATA / "indexes" / f"{task}_test_1500"
    pairs = getattr(tasks, f"{task}_pairs")(index, tmp_path)
    assert len(pairs) == 1500
    np.testing.assert_allclose([np.linalg.det(pair.truth) for pair in pairs], 1, atol=1e-3)
    assert f"{pairs[0].shot0.path}: no such file" in cli("eval", task, "--images", tmp_path, "--index", index, code=1)


def test_the_papers_protocols_are_the_authors(tmp_path):
    protocols = {
        task: read_settings(Protocol, PROTOCOLS / f"{task}.yaml") for task in ("megadepth", "scannet", "hpatches")
    }
    assert [p.search for p in protocols.values()] == [False] * 3
    assert protocols["megadepth"].matching.applied_to(ModelConfig(), "opt").opt_threshold == 20
    assert protocols["hpatches"].matching.applied_to(ModelConfig(), "full").threshold == 0.1
    cv2.imwrite(tmp_path / "a.png", np.zeros((1063, 1600), np.uint8))
    shot = tasks.Shot(tmp_path / "a.png")
    cases = Files([tasks.EvalPair(shot, shot, np.eye(3))], protocols["megadepth"], 1, "")
    assert cases.fitted(0, 1, 2000)[0].pixels.shape == cases.shape(0, 0, 2000) == (760, 1152)


def test_points_beyond_fifty_baselines_give_no_pose():
    rng, K = np.random.default_rng(0), np.diag([1e4, 1e4, 1])
    for distance, solved in ((10, True), (200, False)):
        xyz = distance * rng.uniform([-0.5, -0.5, 1], [0.5, 0.5, 2], (200, 3))
        points0, points1 = (1e4 * x[:, :2] / x[:, 2:] for x in (xyz, xyz + np.array([1, 0, 0])))
        assert (estimate_pose(points0, points1, K, K, "ransac", 0.5) is not None) == solved


def test_megadepth_v1s_layout_is_found_and_its_sizes_are_checked(tmp_path, cli, views):
    root = scenery.write_megadepth(views, tmp_path / "raw")
    (root / "sfm/images").rename(root / "imgs")
    assert {pair.shot0.path.parent.name for pair in tasks.megadepth_pairs(root / "index", root)} == {"imgs"}
    cv2.imwrite(root / "imgs/2.jpg", cv2.resize(views[2].image, (400, 320)))
    printed = cli("eval", "megadepth", "--images", root, "--index", root / "index", "-o", tmp_path / "out", code=1)
    assert "another image size: about 320x256, but the image is 400x320 (2.jpg)" in printed
    printed = cli("prepare", "megadepth", root, "--index", root / "index", "-o", tmp_path / "set", code=1)
    assert "2.jpg: the image is 400x320, but its depth map is 320x256" in printed


def test_outputs_go_to_a_bucket_and_resume_from_it(cli, pose_task, bucket):
    for cached in (0, 5):
        cli("eval", *pose_task, "-o", "gs://bucket/out")
        assert json.loads(read_text("gs://bucket/out/results.json"))["time"]["cached_pairs"] == cached


@pytest.mark.slow
def test_the_devices_score_as_the_host_does_and_the_same_from_the_cache(evaluate, pose_task):
    fresh, again = (evaluate(*pose_task, "--estimator", "jax") for _ in range(2))
    host = evaluate(*pose_task, "--estimator", "lo-ransac")
    assert (fresh["time"]["cached_pairs"], again["time"]["cached_pairs"]) == (0, 5)
    for ours, cached, theirs in zip(*(x["per_pair"] for x in (fresh, again, host)), strict=True):
        assert cached == ours | {"errors": pytest.approx(ours["errors"], abs=0.02)}
        assert theirs == ours | {"errors": pytest.approx(ours["errors"], abs=0.5)}
    time = fresh["time"]
    assert sum(time[part] for part in ("compiling", "loading", "matching", "estimating")) <= time["seconds"] + 0.01
    assert time["seconds_per_pair"] == pytest.approx((time["seconds"] - time["compiling"]) / 5)


def test_several_weights_get_a_row_each_wherever_the_other_words_stand(tmp_path, cli, pose_task):
    save_weights(load_weights(), other := tmp_path / "same.safetensors")
    printed = cli("eval", *pose_task[1:-1], "-o", tmp_path, "--weights", "bundled", other, "pose", pose_task[-1])
    methods = json.loads((tmp_path / "results.json").read_text())["methods"]
    assert list(methods) == ["bundled", str(other)]
    assert methods[str(other)]["difference"]["intervals"]["auc@5"] == [0, 0]
    assert f"{other} - bundled" in printed


def test_any_function_shares_the_scorer(tmp_path, views):
    def sift(image0, image1):
        (a, x), (b, y) = (cv2.SIFT_create().detectAndCompute(image, None) for image in (image0, image1))
        found = cv2.BFMatcher(crossCheck=True).match(x, y)
        return [a[m.queryIdx].pt for m in found], [b[m.trainIdx].pt for m in found]

    listing = scenery.write_photos(views, tmp_path) / "pairs.txt"
    methods = eloftr_jax.evaluate({"none": lambda *_: ([], []), "sift": sift}, "pose", pairs=listing)["methods"]
    (low, high), lead = methods["sift"]["intervals"]["auc@20"], methods["sift"]["difference"]
    assert methods["none"]["failed_pairs"] == 5
    assert 40 < low < lead["auc@20"] == methods["sift"]["auc@20"] < high
    with pytest.raises(eloftr_jax.InputError, match="must return Matches"):
        eloftr_jax.evaluate(lambda *_: np.zeros(3), "pose", pairs=listing)
