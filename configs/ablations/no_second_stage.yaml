# Stop refining at whole pixels.
#   eloftr train configs/ablations/no_second_stage.yaml --workdir runs/no_second_stage
base: ../megadepth.yaml
model:
  ablation: {refinement: one_stage}
