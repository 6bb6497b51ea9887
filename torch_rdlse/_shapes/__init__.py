"""Between shapes and level sets: starts, signed distances, contours and surfaces."""
