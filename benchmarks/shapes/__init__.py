"""Declared shapes behind small U-Nets."""
