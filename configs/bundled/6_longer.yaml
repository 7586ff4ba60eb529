# The bundled model, sixth of fourteen runs: twice the batch and steeper tilts, with the rate falling to zero again.
#   train/bundled.sh runs: eloftr train configs/bundled/6_longer.yaml
base: 5_larger.yaml
init: runs/bundled/5_larger/weights.safetensors
data: {synthetic: {tilt: 71}}
optimizer: {reference_batch: 8, learning_rate: 0.014, cooldown: 0.66}
batch_size: 8
steps: 1100
seed: 5
checkpoint_every: 50
