# The bundled model, fourth of fourteen runs: a deeper network, on real views too, and under changes of appearance.
#   train/bundled.sh runs: eloftr train configs/bundled/4_deeper.yaml
base: 2_coarse.yaml
init: runs/bundled/3_deeper.safetensors
data:
  path: data/photos
  weight: 22
  mix:
    - {path: data/photos/urban100, weight: 14}
    - {path: data/more_photos, weight: 20}
    - {path: data/views, weight: 20}
    - {path: data/sets/indoor_hololens, weight: 9}
    - {path: data/sets/street_lund, weight: 5}
    - {path: data/sets/aerial_boruszyn, weight: 2}
    - {path: data/sets/aerial_lewis, weight: 2}
    - {path: data/sets/object_buddha, weight: 2}
  size: [256, 224]
  min_overlap: 0.3
  augment: 1
  synthetic: {rendered: 0.45, unrelated: 0.02, rotation: 55, tilt: 68, zoom: 3.6, hard: 0.4, appearance: 0.35, bare: 0.1}
loss:
  pixel_weight: 0.3
  subpixel_weight: 2
  pick_weight: 0.3
  false_match_weight: 1
  window_share: 0.06
  min_true_windows: 40
optimizer: {reference_batch: 8, learning_rate: 0.02, warmup_steps: 50, weight_decay: 0.01, cooldown: 0}
validation: {path: data/sets/outdoor_cyprus, size: [512, 384], pairs: 1, every: 10000}
batch_size: 8
steps: 1400
seed: 3
