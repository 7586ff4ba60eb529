# The bundled model, second of fourteen runs: coarse matching alone, on harder pairs. Fused weights and no fine
# stage make a step about twice as fast.
#   train/bundled.sh runs: eloftr train configs/bundled/2_coarse.yaml
init: runs/bundled/1_start.safetensors
data:
  path: data/photos
  size: [256, 256]
  threads: 1
  synthetic: {rendered: 0.35, rotation: 70, tilt: 68, zoom: 4, hard: 0.55}
loss: {soft_targets: true, pixel_weight: 0, subpixel_weight: 0}
optimizer:
  kind: muon
  relative: true
  reference_batch: 4
  learning_rate: 0.02
  warmup_steps: 30
  weight_decay: 0.005
  clip: 15
  halve_at: []
# Photos are held out as in the other runs, but nothing reads the fine stage yet.
validation: {pairs: 1, every: 2302}
batch_size: 4
steps: 2302
seed: 1
checkpoint_every: 200
