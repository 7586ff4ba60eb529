# Match on raw scores; training is unchanged.
#   eloftr train configs/ablations/no_dual_softmax.yaml --workdir runs/no_dual_softmax
base: ../megadepth.yaml
model:
  ablation: {dual_softmax: false}
