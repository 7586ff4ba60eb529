"""Our other ways from descriptors to matches, and the choice among them."""
