"""The recipe for the weights of ``Refine.pretrained()``: python -m training.pretrain."""
