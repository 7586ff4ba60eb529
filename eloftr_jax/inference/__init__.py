"""The one engine: sizes, buckets, batches, caches and tiles."""
