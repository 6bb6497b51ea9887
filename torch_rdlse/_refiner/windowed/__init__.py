"""``Refine()``: RD-LSE under a Chan-Vese force with windowed means."""
