# The bundled model, thirteenth of fourteen runs: the pairs on which consensus learns to exchange its fits.
#   train/bundled.sh runs: python -m train.consensus_examples configs/bundled/13_consensus.yaml WEIGHTS FOLDER
base: 10_consensus.yaml
data:
  mix:
    - {path: data/photos/urban100, weight: 12}
    - {path: data/more_photos, weight: 18}
    - {path: data/views, weight: 22}
    - {path: data/sets/indoor_hololens, weight: 8}
    - {path: data/relabelled/street_lund, weight: 4}
    - {path: data/relabelled/object_buddha, weight: 6}
  synthetic: {buildings: 0.45, still: 0.08, unrelated: 0.07, rotation: 40, zoom: 6.5}
validation: {pairs: 0}
seed: 12
