"""From a network's logits to better logits."""
