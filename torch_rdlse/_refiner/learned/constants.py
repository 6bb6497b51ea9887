"""The learned refiner's hyperparameters, which torch and the kernels both read."""

from dataclasses import dataclass, replace

from ..._runtime.mode import Mode


@dataclass(frozen=True)
class Constants:
    """The weights were trained with these, so all but the last group are part of their format.

    φ is scaled so that its typical size is 4, and the image to a variance of 1.
    """

    # The levels
    min_ramp_pixels: float = 2.5  # a level is used if the prediction's ramp spans so many of them
    max_ramp_pixels: float = 128.0  # it also keeps huge logits far from a boundary out of the mean
    hue_gain: float = 2.0  # a change of hue marks an outline more surely than one of brightness
    variance_floor: float = 1e-4  # squared differences below this are rounding

    # The local scale, of version 3. Lengths are in its cells, unless they say otherwise.
    peak_cells: int = 16  # how far a region's peak is looked for
    near_cells: int = 4  # a higher margin within so many raises the lower peak,
    peak_ratio: float = 2.0  # up to so many times
    peak_share: float = 0.7  # of the peak is the typical margin
    max_grain_ramp: float = 8.0  # pixels; up to here, no ramp counts as narrower than the grain
    spread_cells: int = 16  # how far a contour sets the scale
    spread_decay: float = 0.6  # of its weight, from cell to cell
    spread_floor: float = 1e-5  # the weight of a cell with no contour
    bend_gain: float = 300.0  # a second difference this far below the first is rounding

    # The evolution on a level
    steps: int = 6
    dirac_width: float = 4.0
    eps: float = 2.0  # of |∇φ|ε
    max_phi: float = 6.0  # φ is cut off here, so that a confident mistake can still be moved

    # The band
    block: int = 20  # pixels; three blocks make the stretch of a contour that is averaged
    linked_rings: int = 3  # the rings over which messages pass
    along_sharpness: float = 16.0  # of the weight that picks out links along a level line
    link_floor: float = 0.25  # added to the sum of a pixel's links

    # The rings' kernels. A rate multiplies a squared difference, in units of its local mean.
    wide_rate: float = 2.5  # of colour; the narrow kernel is the fifth power of this one
    hue_rate: float = 1.5  # the kernel that shading does not mislead has this, and the next three
    shading_rate: float = 0.5  # of brightness
    hue_floor: float = 0.02  # a share of the colours' mean, added to that of the hues
    texture_floor: float = 0.3  # added to the mean of the texture's differences
    affinity_rate: float = 1.5  # of colour, in units of the two pixels' energy
    min_exponent: float = -12.0  # lower ones would give denormals, which are slow
    outline_sharpness: float = 1.0  # of the weight that picks out the contour of φ₀
    count_floor: float = 1e-3  # added to a ring's valid neighbours, of which there may be none

    # The network
    forces: int = 8
    summary: int = 12  # channels that are averaged along the contour,
    summary_layer: int = 2  # before this layer
    next_block: float = 0.7  # the weight of the adjacent blocks in that mean
    hops: tuple[int, ...] = (0, 1, 2, 1, 0)  # the ring over which each layer passes its messages
    min_edge: float = 0.05

    # No part of the format
    caution: float = 1.3
    unsure_share: float = 0.1  # of a change below ``caution`` is made, so that it has a gradient
    unresolved_size: float = 6.0  # of a hole that closes, in squares or cubes from bend to bend,
    unresolved_ratio: float = 0.1  # if the margins around it are higher by so much; see LogitScale
    small_level: int = 3  # from this one on, devices and compilers visit every pixel
    reach: int = 60  # pixels of a level: the blocks that are averaged, and the rings around them

    # Work is split only beyond these budgets. docs/gpu.md gives them in bytes.
    group_pixels: int = 2**26  # of the level sets that are refined together
    band_pixels: int = 2**19  # for which the network is run together
    neighbours: int = 2**23  # that are gathered at a time, in an image of three channels

    # A CPU has smaller ones, since its caches are small and launches cheap.
    cpu_neighbours: int = 2**18
    torch_group_pixels: int = 2**20  # on the torch backend, whose many temporaries must stay small
    cpu_group_pixels: int = 2**23
    kernel_colours: int = 256  # the kernels keep each one's sums on the stack
    strip_pixels: int = 2**18  # of an image, for torch's operators
    table_pixels: int = 2**20  # of an image, for the kernel that reads the rings
    joined_pixels: int = 2**15  # of the bands of several level sets, for the network
    part_pixels: int = 2**16  # of the band of one

    def neighbours_in(self, mode: Mode) -> int:
        return self.cpu_neighbours if mode.readable else self.neighbours


@dataclass(frozen=True)
class Design:
    """What differs between the versions of the weights."""

    ring_radii: tuple[float, ...]  # the first ring is the adjacent pixels
    half_widths: tuple[int, ...]  # of the band, in pixels, on each level from the image's own grid
    uncertainty: float  # a threshold: on coarser levels, a pixel with a lower |φ| joins the band
    start_votes: int  # the kernels with which neighbours also vote for their side of φ₀
    hidden: int  # channels
    links: tuple[str, ...]  # how each equal share of the channels weighs its neighbours
    carried: int  # channels that a level hands to the next finer one
    caution_factor: float  # multiplies ``caution``; chosen on the validation splits
    caution_ratio: float = (
        1.0  # multiplies it where one mask shrinks, and divides it where it grows
    )
    local: bool = False  # whether each object has its own scale, and the contour moves as a front

    @property
    def context(self) -> int:
        """φ, whether the level is the finest, ndim, and the ``logs`` of the scale."""
        return 3 + (4 if self.local else 2)

    @property
    def inputs(self) -> int:
        """The channels that the network reads."""
        features = (10 + self.start_votes) * len(self.ring_radii) + 10
        return LEARNED.forces + features + self.context + self.carried


LEARNED = Constants()
DESIGNS = {
    1: Design((1.0, 2.9, 5.4, 9.0), (3,) * 5, 0.0, 0, 40, ("colour",), 0, 1.0),
    2: Design(
        (1.0, 2.9, 5.4, 9.0, 15.0),
        (2, 3, 3, 3, 3),
        2.5,
        2,
        48,
        ("colour", "along", "across"),
        12,
        0.6,
    ),
}
DESIGNS[3] = replace(
    DESIGNS[2], half_widths=(2, 2, 3, 3), caution_factor=0.5, caution_ratio=2.5, local=True
)
