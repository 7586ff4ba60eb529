# ScanNet-1500, as the authors' test script runs it.
#   eloftr eval scannet --images ROOT --index scannet_test_1500
resize: {size: [640, 480], as_authors: true}
matching: {threshold: 0.1, border: 0, opt_threshold: 20, opt_border: 1}
scoring: {pixels: resized, correct_below: 5.0e-4}
paper: {pairs: 1500, full: [19.2, 37.0, 53.6], opt: [17.4, 34.4, 51.2]}
