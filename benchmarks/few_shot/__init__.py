"""Models from five masks: the level-set head against its rivals."""
