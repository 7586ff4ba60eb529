"""The one engine: sizes, buckets, batches, devices and caches, with search and tiles on top of it."""
