# LoFTR's transformer: linear attention between all cells.
#   eloftr train configs/ablations/loftr_transformer.yaml --workdir runs/loftr_transformer
base: ../megadepth.yaml
model:
  ablation: {transformer: loftr}
