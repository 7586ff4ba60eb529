# The bundled model, seventh of fourteen runs: more of the sixth, from a lower rate.
#   train/bundled.sh runs: eloftr train configs/bundled/7_again.yaml
base: 6_longer.yaml
init: runs/bundled/6_longer/weights.safetensors
optimizer: {learning_rate: 0.011, cooldown: 0.8}
seed: 6
