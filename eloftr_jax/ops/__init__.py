"""Array operations tuned for speed and memory. Each has a plain equivalent in its test."""
