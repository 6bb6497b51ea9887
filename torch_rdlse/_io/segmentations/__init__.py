"""Formats that say what their labels are: a reader and a writer for each."""
