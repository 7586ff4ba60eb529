# Linear attention between the aggregated tokens.
#   eloftr train configs/ablations/linear_attention.yaml --workdir runs/linear_attention
base: ../megadepth.yaml
model:
  ablation: {attention: linear}
