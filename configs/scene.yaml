# Fine-tunes the bundled model on one reconstructed scene. A tenth of its views are held out for validation.
#   eloftr prepare colmap model --images photos -o data/scene
#   eloftr train configs/scene.yaml --workdir runs/scene
init: bundled
data:
  path: data/scene
  size: [384, 288]
  threads: 1
  # Harder than the pairs that labelled them.
  augment: 0.5
  synthetic: {rotation: 30, tilt: 40, zoom: 1.6}
loss: {soft_targets: true, pixel_weight: 0.4, subpixel_weight: 2, window_share: 0.05, min_true_windows: 80}
optimizer:
  kind: muon
  relative: true
  reference_batch: 2
  learning_rate: 0.004
  warmup_steps: 20
  weight_decay: 0.005
  clip: 15
  halve_at: []
  cooldown: 1
validation: {pairs: 24, every: 100}
batch_size: 2
steps: 300
checkpoint_every: 100
