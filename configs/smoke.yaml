# A check that training works here: a tiny model on the photos that come with scikit-image.
#   eloftr train configs/smoke.yaml --workdir runs/smoke
# It takes about two minutes on two CPU cores. The loss falls, but the weights are of no use.
model:
  widths: [8, 16, 32, 64]
  blocks: [1, 1, 1, 2]
  layers: 1
  heads: 2
  fine_widths: [32, 16, 24]
  contrast_norm: true
  unit_descriptors: true
  initial_layer_gain: 0.1
  temperature: 0.06
  window_shift: 3
  pixel_temperature: 1.0
  subpixel_temperature: 0.4
  off_centre_subpixel: false
  border: 1
data:
  path: samples
  size: [96, 96]
  threads: 2
  synthetic: {rotation: 15, tilt: 25, zoom: 1.3, photometric: 0.5}
loss: {soft_targets: true, subpixel_weight: 6, window_share: 0.15}
optimizer: {reference_batch: 8, learning_rate: 8e-3, warmup_steps: 5, halve_at: [], cooldown: 0.5}
validation: {size: [192, 192], pairs: 8, every: 100}
batch_size: 8
steps: 300
checkpoint_every: 100
log_every: 25
