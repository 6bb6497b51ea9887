model: {mode: both, backbone: coarse, heads: [weights, edge, velocity], detail: true, steps: 10, window: 41, lr: 0.005}
data: {source: shapes, size: 32, crop: [32, 32], batch_size: 4}
trainer: {max_steps: 100, accelerator: cpu}
