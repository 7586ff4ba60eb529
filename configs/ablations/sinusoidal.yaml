# Absolute sinusoidal positions in place of RoPE.
#   eloftr train configs/ablations/sinusoidal.yaml --workdir runs/sinusoidal
base: ../megadepth.yaml
model:
  ablation: {positions: sinusoidal}
