# A few masks, with the pretrained refiner fine-tuned. Pass --data.root DIR.
model: {mode: both, backbone: coarse, refiner: pretrained, heads: [weights, velocity], detail: true}
data: {source: folder, channels: null, classes: null, crop: [96, 96], batch_size: 4, cache: true}
trainer: {max_steps: 550, check_val_every_n_epoch: 25, default_root_dir: runs/few_labels}
