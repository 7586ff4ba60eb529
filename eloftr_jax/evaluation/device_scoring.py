"""`scoring.py` as one jitted program, which takes matches where the network left them."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from eloftr_jax import geometry
from eloftr_jax.evaluation.protocol import ScoringConfig
from eloftr_jax.evaluation.scoring import STEPS_PER_PIXEL, Score, Truth
from eloftr_jax.geometry.algebra import inverse
from eloftr_jax.matches import Matches, with_padding
from eloftr_jax.model.matching import PaddedMatches
from eloftr_jax.ops import target
from eloftr_jax.ops.precision import einsum
from eloftr_jax.runtime.devices import Team
from eloftr_jax.runtime.programs import Argument

# Matches from the host are padded to this many slots, times a power of four, so that few programs are compiled.
_SLOTS = 4096


class DeviceScorer:
    def __init__(self, truths: Sequence[Truth] | Mapping[int, Truth], config: ScoringConfig) -> None:
        self._truths, self._config = truths, config
        self._started: dict[int, tuple[Any, int]] = {}

    def start(self, team: Team, pairs: Sequence[tuple[int, Float[np.ndarray, "2 3 3"]]], found: Any) -> None:
        """`found` is a batch on the devices. Each pair has its number, and the maps to its resized images' pixels."""
        items = [(*self._truths[index][:-1], np.asarray(to_resized)) for index, to_resized in pairs]
        items = jax.tree.map(lambda x: np.asarray(x, np.float32)[None], items)
        seeds = [np.array([self._truths[index].seed], np.int32) for index, _ in pairs]
        known = team.join(list(zip(seeds, items, strict=True)))
        scores = jax.copy_to_host_async(team.run(_scores, Argument(()), (found, known), config=self._config))
        self._started |= {index: (scores, slot) for slot, (index, _) in enumerate(pairs)}

    def upload(self, index: int, found: Matches) -> None:
        """Starts a pair whose matches are on the host, unless it has started already."""
        if index not in self._started:
            devices, slots = target.default_devices(), _SLOTS
            while slots < len(found):
                slots *= 4
            team = Team((devices[index % len(devices)],), 1)
            self.start(team, [(index, np.array([np.eye(3)] * 2))], team.join([vars(with_padding([found], slots))]))

    def result(self, index: int) -> Score:
        scores, slot = self._started.pop(index)
        count, correct, errors = (np.asarray(x)[slot] for x in scores)
        return Score(int(count), int(correct), errors.astype(float))


def _scores(_: tuple[()], batch: Any, config: ScoringConfig) -> tuple[Array, Array, Array]:
    def one(found: dict[str, Any], known: Any) -> tuple[Array, Array, Array]:
        seed, (from_resized, K, answer, size, to_resized) = known
        # The most confident first, so that the draws do not depend on where the padding is.
        order = jnp.argsort(jnp.where(found["valid"], -found["confidence"], jnp.inf))[: config.max_matches]
        points = _moved(to_resized, jnp.stack([found["keypoints0"][order], found["keypoints1"][order]]))
        points = _moved(from_resized, jnp.rint(points * STEPS_PER_PIXEL) / STEPS_PER_PIXEL)
        matches = PaddedMatches(points[0], points[1], found["confidence"][order], found["valid"][order])

        def error(key: Array) -> Array:
            if K is None:
                plane = geometry.homography(key, matches, config.lo_ransac_px)
                return jnp.where(plane.valid, geometry.corner_error(plane.H, answer, size), jnp.inf)
            R, t, _, valid = geometry.relative_pose(key, matches, K[0], K[1], config.lo_ransac_px)
            return jnp.where(valid, geometry.pose_error(R, t, answer[:3, :3], answer[:3, 3]), jnp.inf)

        if K is None:
            distance = jnp.linalg.norm(_moved(answer, points[0]) - points[1], axis=-1)
        else:
            distance = _epipolar_errors(_moved(jax.vmap(inverse)(K), points), answer)
        errors = jax.vmap(error)(jax.random.split(jax.random.key(seed), config.shuffles))
        correct = matches.valid & (distance < config.correct_below)
        return matches.valid.sum(), correct.sum(), jnp.where(jnp.isnan(errors), jnp.inf, errors)

    return jax.vmap(one)(*batch)


def _moved(H: Float[Array, "*k 3 3"], points: Float[Array, "*k n 2"]) -> Float[Array, "*k n 2"]:
    moved = einsum("...ij,...nj->...ni", H[..., :2], points) + H[..., None, :, 2]
    return moved[..., :2] / moved[..., 2:]


def _epipolar_errors(rays: Float[Array, "2 n 2"], T_0to1: Float[Array, "4 4"]) -> Float[Array, " n"]:
    rays0, rays1 = jnp.pad(rays, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    E = jnp.cross(T_0to1[:3, 3:], T_0to1[:3, :3], axis=0)
    lines1, lines0 = einsum("ij,nj->ni", E, rays0), einsum("ji,nj->ni", E, rays1)
    return (rays1 * lines1).sum(axis=1) ** 2 * sum(1 / (x[:, :2] ** 2).sum(axis=1) for x in (lines0, lines1))
