# The bundled model, tenth of fourteen runs: the consensus stage alone, on what the finished network offers it.
#   train/bundled.sh runs: eloftr train configs/bundled/10_consensus.yaml
base: 7_again.yaml
init: runs/bundled/9_consensus.safetensors
frozen: [backbone, transformer, fine]
data:
  weight: 20
  mix:
    - {path: data/photos/urban100, weight: 12}
    - {path: data/more_photos, weight: 18}
    - {path: data/views, weight: 18}
    - {path: data/sets/indoor_hololens, weight: 10}
    - {path: data/sets/street_lund, weight: 4}
    - {path: data/sets/object_buddha, weight: 6}
  size: [512, 384]
  min_overlap: 0.15
  synthetic: {buildings: 0.35, still: 0.15, unrelated: 0.1, zoom: 5, hard: 0.55}
loss: {pixel_weight: 0, subpixel_weight: 0, pick_weight: 0, coarse_weight: 0, false_match_weight: 0, consensus_weight: 1}
optimizer: {kind: adamw, relative: false, reference_batch: 2, learning_rate: 0.008, warmup_steps: 50, clip: 1, cooldown: 0.9}
batch_size: 2
steps: 3000
seed: 9
checkpoint_every: 250
