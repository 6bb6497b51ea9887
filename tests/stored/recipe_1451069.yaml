model: {mode: both, backbone: coarse, refiner: pretrained}
data: {source: shapes, size: 32, crop: [32, 32], batch_size: 4}
trainer: {max_steps: 100, accelerator: cpu}
