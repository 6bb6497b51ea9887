# The network predicts only the edge indicator; the contour starts at the frame.
model: {mode: edge, backbone: unet, steps: 150}
data: {source: shapes, size: 48, crop: [48, 48]}
trainer: {max_steps: 400, default_root_dir: runs/shapes_edge}
