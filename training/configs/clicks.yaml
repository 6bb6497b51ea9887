# Edges and a signed speed, for a contour that grows from a click. Pass --data.root DIR.
model: {mode: clicks, backbone: deep}
data: {source: folder, channels: null, crop: [128, 128], batch_size: 4, cache: true, warp: true}
trainer: {max_steps: 600, check_val_every_n_epoch: 50, default_root_dir: runs/clicks}
