# Your own NIfTI volumes, with labels 0, 1 and 2. Pass --data.root DIR.
model: {mode: both, backbone: unet}
data: {source: folder, classes: 3, crop: [32, 32, 32], flip: false, batch_size: 2}
trainer: {max_steps: 2000, default_root_dir: runs/volumes}
