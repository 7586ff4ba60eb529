"""Data sets on disk, and the training pairs made from them."""
