"""``rd.evaluate``: whether a refiner helps on a user's own examples."""
