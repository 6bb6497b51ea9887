# Trains a U-Net from strokes alone. For your own, pass --data.source folder --data.root DIR.
model: {mode: alone, backbone: unet}
data: {source: shapes, scribbles: true, cache: true, size: 64, crop: [64, 64]}
trainer: {max_steps: 600, default_root_dir: runs/scribbles}
