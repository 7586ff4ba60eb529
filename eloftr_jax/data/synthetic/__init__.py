"""Training pairs with exact truth, made from single photos."""

from eloftr_jax.data.synthetic.pairs import synthetic_pair

__all__ = ["synthetic_pair"]
