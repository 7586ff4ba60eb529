# The bundled model, third of fourteen runs: all stages, on larger crops, with the rate falling to zero.
#   train/bundled.sh runs: eloftr train configs/bundled/3_finish.yaml
base: 2_coarse.yaml
init: runs/bundled/2_coarse/weights.safetensors
data: {size: [320, 256]}
loss: {pixel_weight: 0.4, subpixel_weight: 2, window_share: 0.05, min_true_windows: 80}
optimizer: {learning_rate: 0.014, cooldown: 1}
validation: {size: [512, 384], pairs: 24, every: 1600}
steps: 1600
seed: 2
