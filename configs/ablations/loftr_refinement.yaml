# LoFTR's refinement: an expectation over the whole window.
#   eloftr train configs/ablations/loftr_refinement.yaml --workdir runs/loftr_refinement
base: ../megadepth.yaml
model:
  ablation: {refinement: expectation}
