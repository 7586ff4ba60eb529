"""The five slots, as a researcher fills them."""

import dataclasses
import functools
import pickle

import cv2
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import eloftr_jax
from eloftr_jax import (
    InputError,
    Matcher,
    Pair,
    TrainConfig,
    evaluate,
    functional,
    load_weights,
    save_weights,
    toolkit,
    train,
)
from eloftr_jax.evaluation.seeded import seeded_weights
from eloftr_jax.inference.store import matching_key
from eloftr_jax.io.settings import read_settings
from eloftr_jax.matches import Matches, joined, load_matches, save_matches
from eloftr_jax.ops.geometry import translation
from eloftr_jax.runtime.code import is_ours
from eloftr_jax.training.setup import read_config, with_model
from eloftr_jax.weights.layout import flatten, zero_weights
from tests import successors
from tests.helpers import TINY, photo, window_features

SMALL = dataclasses.replace(TINY, threshold=0, blocks=(1, 1, 1, 1))
IMAGE = np.zeros((1, 64, 96), np.float32)
COLOURS = photo((96, 64)), photo((96, 64), 8)


class Rated(functional.AggregatedAttention):
    rate: float
    sides: tuple[int, ...] = (1,)


class Wrong(nn.Module):
    config: functional.ModelConfig
    mode: functional.Mode
    slot: str

    def __call__(self, x, *rest, **_):
        if self.slot == "backbone":
            return functional.Pyramid(*[x[:, ::2, ::2, None]] * 3, None)
        if self.slot == "head":
            return functional.PaddedMatches(jnp.zeros((1, 5, 3)), *[jnp.zeros((1, 5))] * 2, jnp.ones((1, 5), bool))
        return {
            "transformer": lambda: (x[:, ::2], rest[0]),
            "attention": lambda: x[..., :3],
            "fine": lambda: x.quarter,
        }[self.slot]()


class Redness(functional.PaperHead):
    def refine(self, d0, d1, cells):
        return (
            super().refine(d0, d1, cells).replace(extras={"colour": d0.extras["colour"].reshape(len(d0.coarse), -1, 3)})
        )


@pytest.mark.slow
@pytest.mark.parametrize("row", successors.ROWS)
def test_each_successor_trains_a_step_and_matches(row):
    weights, optimizer = seeded_weights(dataclasses.replace(SMALL, **successors.ROWS[row])), optax.sgd(1e-3)
    batch = functional.stack([Pair.from_homography(*COLOURS, translation(-8, 0))])
    step = jax.jit(
        functools.partial(functional.train_step, optimizer=optimizer, config=functional.LossConfig(min_true_windows=5))
    )
    state, metrics = step(functional.new_state(weights, optimizer), batch)
    before, after = flatten(weights), flatten(state.weights)
    assert np.isfinite(metrics["loss"])
    assert all(not np.array_equal(before[x], after[x]) for x in before if x.startswith("params/head"))
    assert any(not np.array_equal(before[x], after[x]) for x in before if x.startswith("params/transformer"))
    assert (metrics["pixel"] > 0) == (row == "CoMatch, VMatcher")
    found = Matcher(state.weights).match(COLOURS[0], COLOURS[0])
    assert len(found) > 5
    assert row != "CoMatch, VMatcher" or 0 < found.extras["seen"].min() < 1


def test_fields_are_checked_stored_and_overridden(tmp_path):
    name = f"{__name__}:Rated"
    (tmp_path / "a.yaml").write_text(f"model:\n  attention: {{class: '{name}', rate: 0.1, sides: [2, 3]}}")
    (tmp_path / "b.yaml").write_text("base: a.yaml\nmodel: {attention: {class: 'docs.examples.research:Gated'}}")
    config = read_settings(TrainConfig, tmp_path / "a.yaml", ["model.attention.rate=0.5"]).model
    assert dict(config.attention.fields) == {"rate": 0.5, "sides": (2, 3)}
    assert config != dataclasses.replace(config, attention={"class": Rated, "rate": 0.4, "sides": [2, 3]})
    assert pickle.loads(pickle.dumps(config)) == config
    pytest.importorskip("docs.examples.research")
    assert read_settings(TrainConfig, tmp_path / "b.yaml").model.attention == "docs.examples.research:Gated"
    save_weights(zero_weights(small := dataclasses.replace(SMALL, attention=config.attention)), tmp_path / "w")
    assert load_weights(tmp_path / "w", fused=False).config == small
    for fields, message in (
        ({"rat": 1}, "no field rat; it has rate, sides"),
        ({}, "needs its field rate"),
        ({"rate": len}, "numbers, text"),
    ):
        with pytest.raises(InputError, match=message):
            functional.ModelConfig(attention={"class": name, **fields})


@pytest.mark.parametrize("slot", ["backbone", "transformer", "attention", "fine", "head"])
def test_a_wrong_shape_is_refused_by_its_class(slot):
    with pytest.raises(InputError, match=r"Wrong must return .* of shape \(1, \d+, .*\), but returned \(1, "):
        functional.summary(dataclasses.replace(SMALL, **{slot: {"class": Wrong, "slot": slot}}))


def test_the_summary_counts_the_papers_parameters():
    table = functional.summary(zero_weights(functional.ModelConfig(fused=True))).splitlines()
    assert "15,053,952" in table[-1]
    assert any("transformer/cross3" in line and "1x60x80x256" in line for line in table)


def test_a_warm_start_copies_what_fits_and_names_what_does_not(tiny_weights):
    started = functional.warm_start(tiny_weights, dataclasses.replace(TINY, layers=0, fused=True))
    assert {name.split("/")[0] for name in started.dropped} == {"transformer"}
    assert started.new == []
    fused = flatten(functional.fuse(tiny_weights))
    assert all(np.array_equal(x, fused[name]) for name, x in flatten(started.weights).items())
    coloured = dataclasses.replace(TINY, channels=3)
    with pytest.raises(InputError, match=r"stage0_block0/conv/kernel from \(3, 3, 1, 8\) to \(3, 3, 3, 8\)"):
        functional.warm_start(tiny_weights, coloured)
    with pytest.raises(InputError, match="reinit: no parameter's name matches 'stem"):
        functional.warm_start(tiny_weights, coloured, reinit=["stem*"])
    assert len(functional.warm_start(tiny_weights, coloured, reinit=["*stage0*kernel"]).new) == 2


def test_init_changes_only_the_keys_that_are_stated_even_to_their_defaults():
    bundled = load_weights().config

    def model(source, *overrides):
        return with_model(*read_config(TrainConfig, source, overrides), None, load_weights)[0].model

    assert model(TrainConfig(init="bundled")) == bundled
    plain = dataclasses.replace(bundled, align=False)
    assert model(TrainConfig(init="bundled"), "model.align=false") == plain
    assert model(TrainConfig(init="bundled", model=functional.ModelConfig(align=False))) == plain
    assert model(TrainConfig(init="bundled", model=plain)) == plain


def test_the_manuals_function_head_runs_and_a_wrapper_never_passes_for_ours(tiny_weights):
    def strict(least):
        @functools.wraps(functional.paper_head)
        def head(weights, d0, d1, *, variant, threshold):
            found = functional.paper_head(weights, d0, d1, variant=variant, threshold=threshold)
            return found._replace(valid=found.valid & (found.confidence > least))

        return head

    heads = functional.paper_head, strict(0.5), strict(0.6)
    assert [is_ours(head) for head in heads] == [True, False, False]
    assert len({matching_key(Matcher(tiny_weights, head=head).engine, []) for head in heads}) == 3


@pytest.mark.parametrize("suffix", ["npz", "csv", "json"])
def test_extras_follow_their_matches_into_files(tmp_path, suffix):
    points = np.arange(8, dtype=np.float32).reshape(4, 2)
    found = Matches(points, points + 1, points[:, 0], extras={"sigma": points[:, 1], "step": 2 * points})
    found = joined([found[:0], found.swapped().moved(np.eye(3), np.eye(3)).best(2)])
    save_matches(found, tmp_path / f"m.{suffix}")
    if suffix == "npz":
        assert {k: x.tolist() for k, x in load_matches(tmp_path / "m.npz").extras.items()} == {
            "sigma": [5, 7],
            "step": [[8, 10], [12, 14]],
        }
    else:
        expected = {"csv": "confidence,sigma,step_0,step_1\n5,6,4,5,4,5,8,10\n", "json": '"sigma": [5.0, 7.0]'}
        assert expected[suffix] in (tmp_path / f"m.{suffix}").read_text()


def test_windows_are_the_papers():
    d = functional.Descriptors(np.zeros((1, 4, 6, 2)), jax.random.normal(jax.random.key(0), (1, 16, 24, 5)), None)
    cells = np.array([[0, 9, 23]])
    for side, expected in zip((8, 10), window_features(TINY, d, d, cells, cells), strict=True):
        np.testing.assert_allclose(functional.windows(d, cells, side).reshape(expected.shape), expected, atol=1e-5)
    np.testing.assert_array_equal(functional.windows(d, cells, 5, stride=2)[0, 1], d.fine[0, 2:7, 10:15])
    assert not functional.windows(d, cells, 5, stride=2)[0, 0, :2].any()


@pytest.mark.slow
def test_colour_reaches_the_backbone_by_every_way(tmp_path, cli):
    model = dataclasses.replace(
        SMALL, channels=3, backbone={"class": successors.Colour, "width": 8}, head=Redness, border=0
    )
    red, seen = np.ascontiguousarray(photo((96, 64)) // [1, 4, 8]).astype(np.uint8), []
    (tmp_path / "photos").mkdir()
    for name in "ab":
        cv2.imwrite(tmp_path / f"photos/{name}.png", red[..., ::-1])
    (tmp_path / "list.txt").write_text("a.png b.png p.csv")
    (tmp_path / "p.csv").write_text("10,10,10,10\n50,40,50,40\n80,20,80,20")
    cli("prepare", "matches", tmp_path / "list.txt", "--images", tmp_path / "photos", "-o", tmp_path / "set")

    def is_red(colour):
        return colour[..., 0].mean() > 2 * colour[..., 2].mean()

    def redness(outputs, batch):
        colour = outputs.descriptors[1].extras["colour"]
        return colour[..., 0].mean() / colour[..., 2].mean()

    settings = ["data.size=[96,64]", "batch_size=2", "steps=1", "validation.pairs=0", "data.synthetic.photometric=0"]
    pair = Pair.from_homography(red, red, np.eye(3))
    sources = {"data": [pair]}, {"path": tmp_path / "set"}, {"path": tmp_path / "photos"}
    for number, source in enumerate(sources):
        more = (
            [f"data.path={source.pop('path')}", "data.augment=0.5", "data.synthetic.rendered=0.5"]
            if "path" in source
            else []
        )
        file, metrics = train(
            TrainConfig(model=model),
            tmp_path / str(number),
            overrides=settings + more,
            losses={"red": (0, redness)},
            **source,
        )
        assert metrics["red"] > 1.5
    save_weights(seeded_weights(model), file)  # One step from scratch leaves batch statistics that match nothing.
    for options in ({}, {"search": True}, {"tiles": True, "max_size": 64}):
        found = Matcher(file, **options).match(tmp_path / "photos/a.png", red)
        assert options or len(found) > 20
        assert not len(found) or is_red(found.extras["colour"])
    for data in ([pair], tmp_path / "set"):
        evaluate(file, data=data, metrics={"red": lambda found, _: seen.append(is_red(found.extras["colour"]))})
    assert seen == [True, True]
    cli("export", "--weights", file, "--size", "96x64", "--channel", "-o", tmp_path / "m.jax")
    planes = np.moveaxis(red, 2, 0)[None] / np.float32(255)
    assert is_red(jax.export.deserialize(bytearray((tmp_path / "m.jax").read_bytes())).call(planes, planes)["colour"])


def test_the_toolkit_has_all_its_names_and_leaves_the_roots_alone():
    assert all(getattr(toolkit, name) is not None for name in toolkit.__all__)
    assert eloftr_jax.TrainConfig is TrainConfig is not toolkit.TrainConfig
    assert issubclass(TrainConfig, toolkit.TrainConfig)
