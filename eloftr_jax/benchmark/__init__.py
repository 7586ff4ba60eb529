"""Timing and memory of the model, stage by stage."""
