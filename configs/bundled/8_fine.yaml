# The bundled model, eighth of fourteen runs: a fine fusion without the transformer's map, more windows, and still pairs.
#   train/bundled.sh runs: eloftr train configs/bundled/8_fine.yaml
base: 7_again.yaml
init: runs/bundled/7_cut.safetensors
data: {synthetic: {still: 0.27}}
loss: {window_share: 0.08, min_true_windows: 90}
optimizer: {reference_batch: 4, learning_rate: 0.008, cooldown: 1}
batch_size: 4
steps: 1150
seed: 7
