# Your own images and binary masks. Pass --data.root DIR.
model: {mode: both, backbone: unet}
data: {source: folder, channels: 3, crop: [96, 96]}
trainer: {max_steps: 2000, default_root_dir: runs/images}
