"""The check of a real GPU. See `__main__.py`."""
