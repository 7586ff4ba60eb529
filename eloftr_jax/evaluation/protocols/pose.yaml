# Relative pose on any pair list in SuperGlue's form.
#   eloftr eval pose --pairs pairs_with_gt.txt --images DIR
resize: {max_size: 1152}
scoring: {correct_below: 5.0e-4}
