"""Times the model's stages and its training step on this machine."""
