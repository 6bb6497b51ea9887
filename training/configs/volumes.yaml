# Your own NIfTI volumes. Pass --data.root DIR.
model: {mode: both, backbone: unet}
data: {source: folder, channels: null, classes: null, crop: [32, 32, 32], flip: false, batch_size: 2}
trainer: {max_steps: 2000, default_root_dir: runs/volumes}
