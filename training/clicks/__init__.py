"""Learning an edge indicator and a signed speed, along which a contour grows from a click."""
