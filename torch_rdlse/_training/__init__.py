"""``rd.fit``: a refiner, fine-tuned on a user's own examples."""
