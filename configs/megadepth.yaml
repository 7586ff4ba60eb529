# The paper's model and recipe. Whatever is not set here is the authors' value already.
#   eloftr prepare megadepth ROOT --index scene_info_0.1_0.7 --list train_list.txt -o data/megadepth
#   eloftr train configs/megadepth.yaml --workdir runs/megadepth
# 69,000 steps. The paper reports 15 hours on eight V100s, and AUC 56.4 / 72.2 / 83.5; we have not run it.
data:
  path: data/megadepth
  size: [832, 832]
  pairs_per_scene: 100
  threads: 16
# To train on all 368 scene files, as the authors do, give validation.path a prepared set of its own.
validation: {pairs: 200, every: 2300}
batch_size: 16
epochs: 30
precision: bfloat16
