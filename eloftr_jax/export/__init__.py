"""The matcher as one file with its weights inside, to run without this package."""
