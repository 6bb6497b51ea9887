"""What an image says of each side of a contour. The solver and the refiner share it."""
