# Trains the layer and its heads behind the network that shapes.yaml trained.
model: {mode: frozen, backbone: coarse, network_checkpoint: runs/shapes/last.ckpt}
data: {source: shapes, size: 96, crop: [96, 96]}
trainer: {max_steps: 200, default_root_dir: runs/shapes_frozen}
