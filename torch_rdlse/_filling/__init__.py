"""Completing a volume, or a video, from some labelled slices."""
