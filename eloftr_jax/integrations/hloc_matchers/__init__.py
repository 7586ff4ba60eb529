"""A folder that hloc searches for matchers."""
