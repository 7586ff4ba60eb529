# The bundled model, last of fourteen runs: polish learns to follow the new consensus, at larger zooms.
#   train/bundled.sh runs: eloftr train configs/bundled/14_polish.yaml
base: 11_polish.yaml
init: runs/bundled/13_consensus/weights.safetensors
data:
  synthetic: {buildings: 0.55, unrelated: 0.04, zoom: 5.5}
optimizer: {learning_rate: 0.0025}
steps: 5000
seed: 13
