# Aggregate queries and sources by convolution.
#   eloftr train configs/ablations/both_conv.yaml --workdir runs/both_conv
base: ../megadepth.yaml
model:
  ablation: {tokens: conv}
