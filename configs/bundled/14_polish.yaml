# The bundled model, last of fourteen runs: the pairs on which polish learns to follow the new consensus, at larger zooms.
#   train/bundled.sh runs: python -m train.polish_examples configs/bundled/14_polish.yaml WEIGHTS FOLDER
base: 11_polish.yaml
data:
  synthetic: {buildings: 0.55, unrelated: 0.04, zoom: 5.5}
seed: 13
