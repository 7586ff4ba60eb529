"""Supervision, losses, the step, and the loop around it."""
