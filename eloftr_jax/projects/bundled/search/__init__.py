"""More passes of the engine, for pairs that one pass does not solve and for large images."""
