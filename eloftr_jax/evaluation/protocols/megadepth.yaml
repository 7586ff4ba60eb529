# MegaDepth-1500, as the authors' test script runs it.
#   eloftr eval megadepth --images ROOT --index megadepth_test_1500_scene_info
resize: {long_side: 1152, as_authors: true}
matching: {threshold: 0.1, opt_threshold: 20, position_size: 832}
scoring: {correct_below: 1.0e-4}
paper: {pairs: 1500, full: [56.4, 72.2, 83.5], opt: [55.4, 71.4, 82.9]}
