model:
  widths: [16, 16, 32, 64]
  blocks: [1, 1, 1, 2]
  layers: 1
  heads: 2
  fine_widths: [32, 32, 32]
  # The paper's is the width of the fine features.
  pixel_temperature: 32
  border: 1
data:
  path: samples
  size: [96, 96]
  threads: 1
  synthetic: {rotation: 15, tilt: 25, zoom: 1.3, photometric: 0.5}
loss: {min_true_windows: 20}
optimizer: {kind: muon, reference_batch: 4, learning_rate: 8e-3, warmup_steps: 30, weight_decay: 0.02, halve_at: [], cooldown: 0.5}
validation: {size: [192, 192], pairs: 24, every: 1000}
batch_size: 4
steps: 5000
checkpoint_every: 1000
log_every: 250
