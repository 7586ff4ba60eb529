# The bundled model, twelfth of fourteen runs: coarse matching again, on squares as large as the photos that users match.
#   train/bundled.sh runs: eloftr train configs/bundled/12_full_size.yaml
base: 9_buildings.yaml
init: runs/bundled/11_half.safetensors
data:
  mix:
    - {path: data/photos/urban100, weight: 14}
    - {path: data/more_photos, weight: 14}
    - {path: data/views, weight: 22}
    - {path: data/sets/indoor_hololens, weight: 7}
    - {path: data/relabelled/street_lund, weight: 6}
    - {path: data/relabelled/object_buddha, weight: 5}
  size: [576, 576]
  min_overlap: 0.15
  synthetic: {zoom: 4.5}
optimizer: {reference_batch: 4, learning_rate: 0.006, cooldown: 0.9}
batch_size: 4
accumulate: 4
steps: 600
seed: 11
