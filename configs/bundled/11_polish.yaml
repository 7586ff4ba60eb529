# The bundled model, eleventh of fourteen runs: polish alone. All pairs are synthetic, for their exact truth.
#   train/bundled.sh runs: eloftr train configs/bundled/11_polish.yaml
base: 7_again.yaml
init: runs/bundled/10_polish.safetensors
frozen: [backbone, transformer, fine]
data:
  weight: 20
  mix:
    - {path: data/photos/urban100, weight: 12}
    - {path: data/more_photos, weight: 18}
    - {path: data/views, weight: 25}
  size: [448, 320]
  synthetic: {buildings: 0.45, still: 0.1, unrelated: 0.03, rotation: 35, zoom: 4, hard: 0.45}
validation: {pairs: 0}
loss: {pixel_weight: 0, subpixel_weight: 0, pick_weight: 0, coarse_weight: 0, false_match_weight: 0, polish_weight: 1}
optimizer: {kind: muon, relative: false, reference_batch: 2, learning_rate: 0.005, warmup_steps: 100, weight_decay: 0.02, clip: 1, cooldown: 0.98}
batch_size: 2
steps: 6000
seed: 10
