# A ResNet in place of RepVGG. Its blocks have two convolutions each, so there are half as many.
#   eloftr train configs/ablations/resnet.yaml --workdir runs/resnet
base: ../megadepth.yaml
model:
  blocks: [1, 1, 2, 7]
  ablation: {backbone: resnet}
