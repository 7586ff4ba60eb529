# The paper's network on MegaDepth, sized for eight accelerators. megadepth_paper.yaml has the authors' own settings.
#   eloftr prepare megadepth ROOT --index scene_info_0.1_0.7 --list train_list.txt -o data/megadepth
#   eloftr train configs/megadepth.yaml --workdir runs/megadepth
# 69,000 steps; we have not run it.
data:
  path: data/megadepth
  size: [832, 832]
  pairs_per_scene: 100
  # Enough for eight v5e chips: see docs/training.md.
  threads: 16
# To train on all 368 scene files, as the authors do, give validation.path a prepared set of its own.
validation: {pairs: 200, every: 2300}
batch_size: 16
epochs: 30
precision: bfloat16
