"""What each solver finds in an image before it starts: its artefacts, noise and contrast."""
