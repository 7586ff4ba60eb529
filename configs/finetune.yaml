# Carries on from any checkpoint that we read, on photos or on a prepared set with depth.
#   eloftr train configs/finetune.yaml --workdir runs/finetune init=eloftr_outdoor.ckpt data.path=my_photos
init: bundled
data:
  path: data/photos
  size: [512, 512]
  synthetic: {rendered: 0.3}
optimizer: {reference_batch: 8, learning_rate: 1e-4, warmup_steps: 100, weight_decay: 0.01, clip: 1, halve_at: [], cooldown: 0.5}
validation: {pairs: 32, every: 500}
batch_size: 8
steps: 4000
checkpoint_every: 500
remat: true
