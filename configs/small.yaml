# The paper's architecture and losses, shrunk, to learn from a folder of photos on two CPU cores.
#   eloftr train configs/small.yaml --workdir runs/small data.path=my_photos
# It takes under ten minutes. On 471 photos, expect a validation score of 0.64: 250 matches a pair, 86% within 3 px.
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
