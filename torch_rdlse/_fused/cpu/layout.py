"""The table of int64 through which a tile's kernel finds its geometry and its fields."""

from ..._equation.terms import Terms
from ..language import MOVING

LANES = 16  # pixels in a block; LLVM splits it into the vectors that the machine has
RING_PLANES = 4  # a stage runs at most three planes ahead of the last that reads it
MAX_HALO = 3

# The grid is planes × rows × width. An image is planes × 1 × width.
PLANES, ROWS, WIDTH = 0, 1, 2
FIRST_PLANE, LAST_PLANE, FIRST_ROW, LAST_ROW = 3, 4, 5, 6  # the tile, last ones excluded
RING_SIZE, RINGS, CONSTANT_VALUES, PARTIAL_SUMS = 7, 8, 9, 10  # RING_SIZE is that of one plane
TILE, TILES = 11, 12  # the tile's number, and how many there are
CHANNELS, RADII = 13, 14  # of the field that is summed over a window; three radii, as in the grid
FIRST_FIELD = 17  # from here on, the address of each field's current sample

FIELDS = (*MOVING, *Terms._fields, *(f"{name}_grad" for name in (*Terms._fields, "flow")))
SUMS, BOXED = (FIRST_FIELD + FIELDS.index(name) for name in ("sums", "boxed"))
TABLE_SIZE = FIRST_FIELD + len(FIELDS)
