# HPatches without its eight largest sequences. The authors publish no code for it; this is LoFTR's setting.
#   eloftr eval hpatches --images hpatches-sequences-release
resize: {short_side: 480}
matching: {threshold: 0.1}
scoring: {ransac_px: 3, lo_ransac_px: 3, pixels: resized, max_matches: 1000, correct_below: 3, auc_at: [3, 5, 10]}
paper: {pairs: 540, full: [66.5, 76.4, 85.5]}
