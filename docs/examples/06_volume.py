"""
Segment a volume, and get its surface
=====================================

Volumes go in as images do. These slices are twice as thick as their pixels are wide, which
``spacing`` says. ``surface`` gives a mesh in the same units.
"""

import torch

import torch_rdlse as rd
from torch_rdlse import viz

torch.manual_seed(0)
shape, spacing = (32, 64, 64), (2, 1, 1)
balls = [((16, 26, 22), 15), ((16, 38, 42), 13), ((23, 30, 34), 11)]
phi = torch.stack([rd.disk(shape, centre, r, spacing=spacing) for centre, r in balls]).amax(0)
volume = (phi > 0) + 0.4 * torch.randn(shape)

result = rd.segment(volume, spacing=spacing)
vertices, triangles = rd.surface(result.phi, spacing=spacing)

viz.plot_surface(result.phi, spacing=spacing).set_title(f"{len(triangles)} triangles")
viz.plot_slices(volume, result.phi, spacing=spacing)
