# The network predicts the start of a fixed Chan-Vese. Pass --data.root DIR.
model: {mode: solver, solver: chan-vese, window: 15, steps: 20, backbone: deep}
data: {source: folder, channels: null, classes: null, crop: [128, 128], batch_size: 4, cache: true, warp: true}
trainer: {max_steps: 600, check_val_every_n_epoch: 50, default_root_dir: runs/start}
