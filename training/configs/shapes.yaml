# Synthetic shapes: no download, about two minutes on two cores.
model: {mode: both, backbone: coarse}
data: {source: shapes, size: 96, crop: [96, 96]}
trainer: {max_steps: 600, default_root_dir: runs/shapes}
