"""From an array to a mask, with nothing to tune."""
