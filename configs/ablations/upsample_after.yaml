# Upsample after the feed-forward network.
#   eloftr train configs/ablations/upsample_after.yaml --workdir runs/upsample_after
base: ../megadepth.yaml
model:
  ablation: {upsample: after}
