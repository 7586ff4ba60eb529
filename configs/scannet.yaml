# The paper's model on ScanNet. The paper trains on MegaDepth only, so sampling follows LoFTR's indoor recipe.
#   eloftr prepare scannet ROOT --index scene_data/train -o data/scannet
#   eloftr train configs/scannet.yaml --workdir runs/scannet
data:
  path: data/scannet
  size: [640, 480]
  pairs_per_scene: 200
  min_overlap: 0.4
  threads: 16
validation: {pairs: 200, every: 4000}
batch_size: 64
epochs: 30
precision: bfloat16
remat: true
