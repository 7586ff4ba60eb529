# Tokens of 2x2 cells in place of 4x4.
#   eloftr train configs/ablations/aggregation_2.yaml --workdir runs/aggregation_2
base: ../megadepth.yaml
model:
  aggregation: 2
