"""Our own last stage, which has no weights and is not in the paper."""
