# A coarse network and a LevelSetHead, trained through its solver. Pass --data.root DIR.
model: {mode: head, backbone: coarse}
data: {source: folder, channels: null, classes: null, crop: [96, 96], batch_size: 4, outlines: true}
trainer: {max_steps: 2000, default_root_dir: runs/head}
