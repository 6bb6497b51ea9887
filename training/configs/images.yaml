# Your own images and masks. Pass --data.root DIR.
model: {mode: both, backbone: unet}
data: {source: folder, channels: null, classes: null, crop: [96, 96]}
trainer: {max_steps: 2000, default_root_dir: runs/images}
