"""From pairwise matches to tracks, 3D models and the poses of query photos."""
