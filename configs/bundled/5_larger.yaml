# The bundled model, fifth of fourteen runs: crops near the size of real images, with the rate falling to zero.
#   train/bundled.sh runs: eloftr train configs/bundled/5_larger.yaml
base: 4_deeper.yaml
init: runs/bundled/4_deeper/weights.safetensors
data: {size: [448, 320], synthetic: {hard: 0.5, appearance: 0.3}}
loss: {window_share: 0.04, min_true_windows: 50}
optimizer: {reference_batch: 4, learning_rate: 0.012, warmup_steps: 20, cooldown: 1}
batch_size: 4
steps: 1550
seed: 4
