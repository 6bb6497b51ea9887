"""Lightning recipes for training through the level-set layer. Run ``python -m training``."""
