# Aggregate queries and sources by pooling.
#   eloftr train configs/ablations/both_pool.yaml --workdir runs/both_pool
base: ../megadepth.yaml
model:
  ablation: {tokens: pool}
