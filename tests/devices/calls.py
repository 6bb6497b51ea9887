"""Every public call that takes tensors. Each gets ``put``, which moves a tensor or a module."""

import warnings

import dask
import dask.array as da
import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F

import torch_rdlse as rd
from torch_rdlse import losses, regularizers, viz

from ..problems import PROBLEMS, UPWIND, noise, touching_disks

LABELS = torch.from_numpy(touching_disks())
IMAGE = (LABELS + torch.from_numpy(noise(LABELS.shape, 0.05))).float()
BALL = rd.disk((14, 20, 22), radius=5.2)
VOLUME = (BALL > 0) + 0.05 * torch.from_numpy(noise(BALL.shape, 1)).float()
LOGITS = F.avg_pool2d(4.0 * F.one_hot(LABELS.roll(1, 1)).movedim(-1, 0), 4)[None]
LOGITS += 0.1 * torch.from_numpy(noise(LOGITS.shape, 1))  # so that no two classes tie
PHI = rd.disk(LABELS.shape, radius=11.3)
STROKES = torch.zeros_like(LABELS)
STROKES[2, 5:50], STROKES[18:22, 15:20], STROKES[18:22, 40:45] = 1, 2, 3
ROI = torch.arange(60).expand(40, 60) > 3
RAMP = IMAGE.clamp(max=1) + torch.linspace(0, 2, 60)
FAULTY = IMAGE.clone()
FAULTY[3, 4], FAULTY[30:33, :2] = 1e4, torch.nan
LAYERS = {"Refine": rd.Refine, "pretrained": rd.Refine.pretrained}
CALLS = {}


def call(function):
    CALLS[function.__name__] = function


def _add(name, function, *arguments, **options):
    """A call with these arguments, of which the tensors are moved."""

    def run(put):
        def moved(x):
            return put(x) if isinstance(x, torch.Tensor) else x

        return function(*map(moved, arguments), **{k: moved(x) for k, x in options.items()})

    CALLS[name] = run


def _differentiate(name, build, **inputs):
    """Forward and backward, for the weights too."""

    def run(put):
        layer = build()
        layer = put(layer) if isinstance(layer, torch.nn.Module) else layer
        fixed = {k: put(x) for k, x in inputs.items() if not x.is_floating_point()}
        leaves = {k: put(x).clone().requires_grad_() for k, x in inputs.items() if k not in fixed}
        output = layer(**leaves, **fixed)
        output.sin().mean().backward()
        weights = layer.parameters() if isinstance(layer, torch.nn.Module) else ()
        return output.detach(), [x.grad for x in (*leaves.values(), *weights)]

    CALLS[name] = run


for name, problem in PROBLEMS.items():
    for shape in [(9, 11)] + [(5, 6, 7)] * (name in ("gac", "windowed")):
        inputs = problem.inputs(shape, dtype=torch.float32)
        _differentiate(f"RDLSE {name} {shape}", lambda x=problem: rd.RDLSE(x.model, 2), **inputs)
for name, problem in UPWIND.items():
    inputs = problem.inputs((9, 11), dtype=torch.float32)
    _differentiate(
        f"upwind {name}", lambda x=problem: rd.RDLSE(x.model, 2, scheme="upwind"), **inputs
    )
for name in regularizers.__all__:
    options = {"Box": {"every": 1}, "Reinitialization": {"every": 1}, "GDRLSE": {"variant": 2}}
    regularizer = getattr(regularizers, name)(**options.get(name, {}))
    _differentiate(
        name,
        lambda x=regularizer: rd.RDLSE(rd.ChanVese(), 2, regularizer=x, learn="mu"),
        phi=PHI[None, None],
        image=IMAGE[None, None],
    )
_differentiate(
    "Force", lambda: rd.RDLSE(rd.Force(lambda phi, _: -phi.mean()), 2), phi=PHI[None, None]
)
_differentiate("checkpoints", lambda: rd.RDLSE(rd.Motion(), 60), phi=PHI[None, None, 15:25, 15:25])
_add(
    "trajectory",
    lambda *x: list(rd.RDLSE(rd.GAC(), 3).trajectory(*x)),
    PHI[None, None],
    IMAGE[None, None],
)

for name, build in LAYERS.items():
    flat = {"logits": LOGITS, "image": IMAGE[None, None]}
    maps = {key: LOGITS[:, :n].sigmoid() for key, n in (("edge", 1), ("velocity", 2), ("bias", 3))}
    _differentiate(name, build, **flat)
    _differentiate(f"{name} maps", build, roi=ROI[None, None], **flat, **maps)
    _differentiate(f"{name} 3D", build, logits=BALL[None, None, ::2, ::2], image=VOLUME[None, None])
    _differentiate(f"{name} multilabel", lambda x=build: x(multilabel=True), **flat)
    _differentiate(f"{name} topology", lambda x=build: x(keep_topology=True), **flat)

    def inference(put, build=build):
        layer, forbidding = put(build()), LOGITS.clone()
        forbidding[:, 2, :, :3] = -torch.inf
        with torch.no_grad():
            return [
                layer(put(forbidding), put(FAULTY[None, None])),
                layer(put(LOGITS[:, :2].half()), put((100 * IMAGE[None, None]).int())).float(),
                layer.instances(put(LABELS[None]), put(IMAGE[None, None])),
                layer.instances(put(LABELS[None, None] > 0), put(IMAGE[None, None])),
            ]

    def blocks(put, build=build):
        image = da.from_array(IMAGE[None, None].double().numpy(), (1, 1, 40, 30))
        with dask.config.set(scheduler="synchronous"):  # an emulation holds for one thread
            return put(build())(da.from_array(LOGITS.numpy()), image).compute()

    CALLS |= {f"{name} inference": inference, f"{name} blocks": blocks}


def _wrapped():
    network = torch.nn.Conv2d(1, 3, 4, 4)
    with torch.no_grad():
        network.weight.copy_(torch.arange(-1.0, 2).view(3, 1, 1, 1) / 4), network.bias.zero_()
    model = rd.Refined(network, in_channels=1, classes=3)
    for weight in model.heads["detail"].parameters():
        torch.nn.init.constant_(weight, 0.1)
    return model


_differentiate("Refined", _wrapped, image=IMAGE[None, None] - 0.6)

_add("segment", rd.segment, IMAGE)
_add("segment uneven", rd.segment, RAMP, max_steps=25)
_add("segment faulty", rd.segment, FAULTY, roi=ROI, max_steps=25)
_add("segment int32", rd.segment, (100 * IMAGE).int() + 2**30, max_steps=25)
_add("segment int64", rd.segment, (100 * IMAGE).long() - 2**40, max_steps=25)
_add("segment colours", rd.segment, torch.stack([IMAGE, -IMAGE]), channel_axis=0, max_steps=25)
_add("segment seeds", rd.segment, IMAGE, init=[(20, 18)], keep_topology=True, max_steps=25)
_add("segment box", rd.segment, IMAGE, init=(slice(5, 35), slice(5, 55)), max_steps=25)
_add("segment GAC", rd.segment, IMAGE, rd.GAC(balloon=-1), max_steps=50, callback=lambda _: None)
_add(
    "segment GAC flood",
    lambda x: rd.segment(x, rd.GAC(balloon=1), init=PHI > 7, tolerance=9).mask,
    (PHI > 0).float(),
)
_add("segment GAC still", rd.segment, IMAGE, rd.GAC(balloon=0), init=PHI, max_steps=25)
_add(
    "segment maps",
    rd.segment,
    IMAGE,
    rd.GAC(),
    init=PHI > 10.5,
    edge=PHI.abs().clamp(0.2, 1),
    balloon=PHI.tanh(),
    velocity=0.1 * torch.ones(2, 40, 60),
    max_steps=25,
)
_add("segment Motion", rd.segment, IMAGE, rd.Motion(), init=PHI > 0, max_steps=5)
_add("segment phases", rd.segment, IMAGE, phases=3, max_steps=25)
_add("segment 3D", rd.segment, VOLUME, channel_axis="none", max_steps=25)
_add(
    "segment_batch", rd.segment_batch, torch.stack([IMAGE, 0 * IMAGE, RAMP])[:, None], max_steps=50
)
_add("segment_scribbles", rd.segment_scribbles, IMAGE, STROKES, roi=ROI)
_add("segment_scribbles again", rd.segment_scribbles, (100 * IMAGE).int(), STROKES, init=LABELS + 1)
_add("segment_instances", rd.segment_instances, IMAGE.clamp(max=1))
_add("segment Threshold", rd.segment, IMAGE, rd.Threshold(), init=[(20, 18)])
_add(
    "fill_slices",
    rd.fill_slices,
    (BALL > 0) & (torch.arange(len(BALL)) % 3 == 0)[:, None, None],
    VOLUME,
)
_add("segment_instances seeds", rd.segment_instances, IMAGE, [(20, 18), (20, 42)])
_add("refine_mask", rd.refine_mask, LABELS[::4, ::4], shape=(40, 60))
_add("refine_mask image", rd.refine_mask, LABELS[::4, ::4], FAULTY, roi=ROI)
_add("refine_mask fine", rd.refine_mask, LABELS, IMAGE, layer=rd.Refine.pretrained(version=1))
_add("refine_mask 3D", rd.refine_mask, BALL[::2, ::2, ::2] > 0, VOLUME)


@call
def fit_and_evaluate(put):
    truth = put(LABELS[None])
    examples = [(put(LOGITS), put(IMAGE[None, None]), x) for x in (truth, truth.roll(1, 2))]
    with warnings.catch_warnings(action="ignore"):  # one update may not help
        layer = rd.fit(put(rd.Refine.pretrained()), examples, updates=1, progress=False)
    on_the_host = (LABELS[None, ::4, ::4], IMAGE[None, None], LABELS[None])
    return rd.evaluate(layer, [examples[0], on_the_host]).after["iou"]


@call
def fit_a_head(put):
    torch.manual_seed(0)
    logits, image, head = put(LOGITS), put(IMAGE[None, None]), rd.LevelSetHead(1, LOGITS.shape[1])
    head = rd.fit(put(head), [(logits, image, put(LABELS[None]))], updates=1, progress=False)
    return head(logits, image)


_add("signed_distance", rd.signed_distance, LABELS[None, None] > 0)
_add("contours", rd.contours, PHI)
_add("surface", rd.surface, BALL)
_add("Segmentation 2D", lambda x: rd.Segmentation(x > 0, x, 0, True, "torch").contours(), PHI)
_add("Segmentation 3D", lambda x: rd.Segmentation(x > 0, x, 0, True, "torch").surfaces(), BALL)
_add("starts", lambda: [rd.disk((9, 9)), rd.box((9, 9), (2, 2), (5, 6)), rd.checkerboard((9, 9))])

_differentiate(
    "chan_vese_energy",
    lambda: losses.chan_vese_energy,
    logits=PHI[None, None],
    image=IMAGE[None, None],
)
_SHAPE = {"parts": 1, "holes": 0}
_SPECKLED = torch.stack([0 * IMAGE, IMAGE - 0.1, RAMP.flip(0) - 0.5])[None]
_differentiate("ShapePrior", lambda: rd.ShapePrior(**_SHAPE), logits=_SPECKLED)
_differentiate("ShapePrior.loss", lambda: rd.ShapePrior(**_SHAPE).loss, logits=_SPECKLED[:, 1:2])
_add("refine_mask prior", rd.refine_mask, LABELS, prior=rd.ShapePrior(encloses={1: 2}))
_differentiate("contour_length", lambda: losses.contour_length, phi=PHI[None, None])
_differentiate(
    "scribble_loss",
    lambda: losses.scribble_loss,
    scribbles=(STROKES[None] - 1) % 256,
    **flat,
)
_differentiate(
    "signed_distance_loss",
    lambda: losses.signed_distance_loss,
    phi=PHI[None, None],
    mask=LABELS[None, None] > 0,
)


@call
def pictures(put):
    image, phi, volume, ball = map(put, (IMAGE, PHI, VOLUME, BALL))
    viz.plot_contours(image, phi, start=phi), viz.plot_phi(phi), viz.plot_profile([phi, phi])
    viz.plot_slices(volume, ball), viz.plot_surface(ball)
    viz.animate(image, [phi, phi]).to_jshtml()
    plt.close("all")
    return viz.overlay(image[None], put(LABELS))


@call
def files(put):
    put(rd.Refine.pretrained()).save("weights.pt")
    return list(rd.Refine.pretrained("weights.pt").parameters())
