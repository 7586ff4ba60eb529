import dataclasses
import itertools
import sys
import types

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eloftr_jax import Matcher, functional
from eloftr_jax.evaluation.seeded import shifted_pair
from eloftr_jax.inference import engine
from eloftr_jax.inference.features import FeatureCache
from eloftr_jax.inference.store import MatchStore
from eloftr_jax.matches import agreement
from eloftr_jax.runtime import devices
from tests.helpers import grey_pair

IMAGE0, IMAGE1 = (image[:128, :160] for image in grey_pair())
PYRAMID = functional.Pyramid(*np.zeros((3, 10)), None)


@pytest.fixture
def runs(monkeypatch):
    """The program, devices and pairs on each, of every batch."""
    log, run = [], devices.Team.run
    monkeypatch.setattr(
        devices.Team,
        "run",
        lambda team, f, *a, **k: log.append((f, len(team.devices), team.each)) or run(team, f, *a, **k),
    )
    return log


def test_batches_on_all_devices_keep_the_order_and_the_matches(runs):
    shifted = [(IMAGE0, np.roll(IMAGE1, 3 * n, axis=1)) for n in range(6)]
    pairs = [shifted[0], (IMAGE0[:96], IMAGE1), (IMAGE0, 0 * IMAGE1), *shifted[1:], (IMAGE1, IMAGE0, IMAGE1 > 90)]
    matcher = Matcher(batch_size=2, search=False)
    together = list(matcher.match_many(pairs))
    assert [run[1:] for run in runs if run[0] is engine._match] == [(2, 2)] * 3
    assert [len(found) > 30 for found in together] == [True, True, False, *[True] * 6]
    for pair, found in zip(pairs, together, strict=True):
        assert agreement(found, matcher.match(*pair)) >= 0.99


def test_the_next_batch_starts_before_the_last_is_read(runs):
    results = Matcher(search=False).match_many((IMAGE0, np.roll(IMAGE1, n, axis=0)) for n in itertools.count())
    next(results)
    assert sum(run[0] is engine._match for run in runs) == 2


@pytest.mark.parametrize(("budget", "encodings"), [(2**30, 8), (0, 42)])
def test_each_image_of_a_list_is_encoded_once(monkeypatch, budget, encodings):
    encoded, padded = [], engine._padded
    monkeypatch.setattr(engine, "_padded", lambda *args: encoded.append(1) or padded(*args))
    pairs = list(itertools.combinations([np.roll(IMAGE0, n, axis=0) for n in range(8)], 2))
    assert min(map(len, Matcher(cache_bytes=budget, search=False).match_many(pairs))) > 30
    assert len(encoded) == encodings if budget else len(encoded) >= encodings


@given(window=st.integers(1, 30))
def test_the_cache_stays_small_on_frames_that_never_return(window):
    cache, misses, sizes = FeatureCache(2**30), 0, []
    for frame in range(window, 400):
        for key in (key for old in range(frame - window, frame) for key in (frame, old)):
            misses += cache.get(key) is None
            cache.note(key, PYRAMID, None)
        sizes.append(cache.nbytes)
    assert max(sizes) <= 240 * (window + 10)
    assert misses <= 2 * 400


def test_the_cache_keeps_to_its_budget():
    cache = FeatureCache(1000)
    for key in range(9):
        cache.note(key, PYRAMID, True)
    assert cache.nbytes == 960


def test_a_device_can_be_chosen_and_a_head_given():
    def same_place(weights, d0, d1, **options):
        found = functional.paper_head(weights, d0, d1, **options)
        return found.replace(keypoints1=found.keypoints0)

    found = Matcher(search=False, head=same_place, devices=jax.devices()[1:]).match(IMAGE0, IMAGE1)
    assert len(found) > 30
    np.testing.assert_array_equal(found.keypoints0, found.keypoints1)
    with jax.default_device(jax.devices()[1]):
        assert len(Matcher(search=False).match(IMAGE0, IMAGE1)) > 30


def test_a_class_that_is_defined_again_is_never_served_from_a_cache(tiny_weights, tmp_path):
    def with_gain(gain):
        class Scaled(functional.FineFusion):
            def __call__(self, pyramid):
                return gain * super().__call__(pyramid)

        sys.modules["mine"] = types.SimpleNamespace(Scaled=Scaled)
        matcher = Matcher(tiny_weights.replace(config=dataclasses.replace(tiny_weights.config, fine="mine:Scaled")))
        return matcher.match(*shifted_pair(96, 64)).keypoints1, MatchStore(tmp_path, matcher.engine, []).key

    (points, key), (other_points, other_key) = with_gain(1.0), with_gain(3.0)
    assert key != other_key
    assert not np.allclose(points, other_points)
