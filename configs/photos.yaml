# The paper's network from scratch on a folder of photos, with no depth or poses: the pairs are synthetic.
#   eloftr train configs/photos.yaml --workdir runs/photos data.path=my_photos
# This is for accelerators. On a CPU, use the small model of configs/bundled/1_start.yaml in the same way.
data:
  path: data/photos
  size: [512, 384]
  threads: 16
  synthetic: {rendered: 0.5, unrelated: 0.01}
loss: {soft_targets: true, subpixel_weight: 6, false_match_weight: 2}
optimizer: {halve_at: [], cooldown: 0.6, clip: 15}
batch_size: 16
steps: 50000
precision: bfloat16
remat: true
