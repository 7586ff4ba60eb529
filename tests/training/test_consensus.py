import dataclasses

import jax
import numpy as np
import pytest

from eloftr_jax import InputError
from eloftr_jax.data.config import SyntheticConfig
from eloftr_jax.data.synthetic import synthetic_pair
from eloftr_jax.heads.dense.candidates import Candidates
from eloftr_jax.weights.layout import flatten, tensor_shapes, unflatten
from tests.helpers import SIZE, TINY, photo
from train.consensus_examples import Example, read_example, write_example
from train.grow import with_exchanges


def test_an_example_comes_back_as_it_was_written(tmp_path):
    rng = np.random.default_rng(0)
    given0, given1 = (Candidates(*rng.random((len(Candidates._fields), 2, 3, 1))) for _ in range(2))
    example = Example(synthetic_pair(photo(), photo, SyntheticConfig(), SIZE, rng), (given0, given1))
    write_example(example, tmp_path / "0.npz")
    jax.tree.map(np.testing.assert_array_equal, read_example(tmp_path / "0.npz"), example)


def test_adding_exchanges_keeps_the_old_rounds_and_copies_the_last():
    config, rng = dataclasses.replace(TINY, consensus=(1, 2)), np.random.default_rng(0)
    before = {name: rng.random(shape, np.float32) for name, shape in tensor_shapes(config).items()}
    grown = with_exchanges(unflatten(config, before), (2,), again=1)
    after = flatten(grown)
    assert grown.config.consensus == (1, 2, 2)
    assert {name: x.shape for name, x in after.items()} == tensor_shapes(grown.config)
    for name, x in before.items():
        for place in (name, name.replace("round1", "round2")):
            np.testing.assert_array_equal(after[place], x[..., [0, 1, 1]] if "verdict" in name else x)
    with pytest.raises(InputError, match="without exchanges"):
        with_exchanges(grown, (1,))
