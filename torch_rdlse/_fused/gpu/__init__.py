"""The GPU engine. Importing it loads Triton."""
