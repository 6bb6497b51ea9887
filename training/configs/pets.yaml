# Oxford-IIIT Pet behind a pretrained ResNet-18. It downloads the data set and the weights.
model: {mode: both, backbone: resnet18, heads: [weights, edge, velocity, features], lr: 0.001}
data: {source: pets, download: true, channels: 3, size: 256, crop: [224, 224], workers: 4}
trainer: {max_epochs: 10, precision: bf16-mixed, default_root_dir: runs/pets}
