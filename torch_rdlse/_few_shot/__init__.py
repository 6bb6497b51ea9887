"""A model from a few masks: a frozen backbone, a linear probe, and a level-set head."""
