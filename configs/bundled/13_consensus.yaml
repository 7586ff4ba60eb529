# The bundled model, thirteenth of fourteen runs: consensus learns to exchange its fits.
#   train/bundled.sh runs: eloftr train configs/bundled/13_consensus.yaml
base: 10_consensus.yaml
init: runs/bundled/12_exchanges.safetensors
data:
  mix:
    - {path: data/photos/urban100, weight: 12}
    - {path: data/more_photos, weight: 18}
    - {path: data/views, weight: 22}
    - {path: data/sets/indoor_hololens, weight: 8}
    - {path: data/relabelled/street_lund, weight: 4}
    - {path: data/relabelled/object_buddha, weight: 6}
  synthetic: {buildings: 0.45, still: 0.08, unrelated: 0.07, rotation: 40, zoom: 6.5}
validation: {pairs: 0}
optimizer: {kind: muon, learning_rate: 0.006, warmup_steps: 100, weight_decay: 0.02, cooldown: 0.98}
steps: 7500
seed: 12
