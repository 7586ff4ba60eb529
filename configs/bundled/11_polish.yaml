# The bundled model, eleventh of fourteen runs: the pairs that polish learns from. All are synthetic, for their exact truth.
#   train/bundled.sh runs: python -m train.polish_examples configs/bundled/11_polish.yaml WEIGHTS FOLDER
base: 7_again.yaml
data:
  weight: 20
  mix:
    - {path: data/photos/urban100, weight: 12}
    - {path: data/more_photos, weight: 18}
    - {path: data/views, weight: 25}
  size: [448, 320]
  synthetic: {buildings: 0.45, still: 0.1, unrelated: 0.03, rotation: 35, zoom: 4, hard: 0.45}
validation: {pairs: 0}
seed: 10
