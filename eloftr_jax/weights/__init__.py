"""Weights on disk: our format, other people's, and fusion."""
