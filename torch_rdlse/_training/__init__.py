"""``rd.fit``: a refiner, a head or a whole model, trained on a user's own examples."""
