# The bundled model, first of fourteen runs. docs/model-card.md has its data, compute and scores.
#   train/bundled.sh DATA runs/bundled runs: eloftr train configs/bundled/1_start.yaml
model:
  widths: [16, 32, 64, 128]
  blocks: [1, 1, 2, 4]
  layers: 2
  heads: 4
  fine_widths: [64, 32, 32]
  contrast_norm: true
  unit_descriptors: true
  initial_layer_gain: 0.1
  temperature: 0.06
  window_shift: 3
  pixel_temperature: 1.5
  subpixel_temperature: 0.4
  off_centre_subpixel: false
  border: 1
data:
  path: data/photos
  size: [256, 256]
  threads: 1
  synthetic: {rendered: 0.35, unrelated: 0.01, rotation: 60, tilt: 62, zoom: 3.8}
loss: {soft_targets: true, subpixel_weight: 6, false_match_weight: 2, window_share: 0.125}
optimizer:
  kind: muon
  reference_batch: 2
  learning_rate: 6e-3
  warmup_steps: 30
  weight_decay: 0.05
  clip: 15
  halve_at: []
  cooldown: 0.8
validation: {size: [512, 384], pairs: 24, every: 800}
batch_size: 2
steps: 3800
checkpoint_every: 200
