# The bundled model, ninth of fourteen runs: coarse matching alone, with invented buildings on two days among its pairs.
#   train/bundled.sh runs: eloftr train configs/bundled/9_buildings.yaml
base: 7_again.yaml
init: runs/bundled/8_fine/weights.safetensors
# All that the fine stage reads.
frozen: [backbone/stage0, backbone/stage1, backbone/stage2, fine]
data: {synthetic: {buildings: 0.45}}
loss: {pixel_weight: 0, subpixel_weight: 0, pick_weight: 0}
optimizer: {learning_rate: 0.013, cooldown: 0.7}
steps: 2000
seed: 8
