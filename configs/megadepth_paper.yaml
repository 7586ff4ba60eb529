# The paper's model, trained as the authors' launch script does it. docs/differences.md lists what still differs.
#   eloftr train configs/megadepth_paper.yaml --workdir runs/paper
# The batch must divide among the devices. The paper reports AUC 56.4 / 72.2 / 83.5; we have not run it.
base: megadepth.yaml
model: {threshold: 0.1}
batch_size: 20
precision: float32
remat: true
