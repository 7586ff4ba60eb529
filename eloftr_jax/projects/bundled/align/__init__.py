"""The paper's matches, checked and sharpened against the pixels. It has no weights."""
