# As clicks.yaml, for NIfTI volumes. Pass --data.root DIR.
model: {mode: clicks, backbone: unet}
data: {source: folder, channels: null, classes: null, crop: [32, 32, 32], flip: false, batch_size: 2, cache: true}
trainer: {max_steps: 600, check_val_every_n_epoch: 50, default_root_dir: runs/clicks_volumes}
