"""The equation in torch, which is its definition: terms, models, stencils and Algorithm 1."""
