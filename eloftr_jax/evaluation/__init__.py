"""The paper's pose and homography benchmarks: predictions first, scores apart from them."""
