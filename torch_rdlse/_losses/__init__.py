"""What ``losses.scribble_loss`` is made of."""
