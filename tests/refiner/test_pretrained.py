"""The pretrained refiner."""

import copy

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import torch_rdlse as rd
from benchmarks.support.scenes import iou
from torch_rdlse._runtime import mode

from ..problems import ROOT, gradients, python, touching_disks


@pytest.fixture(scope="module")
def refine():
    return rd.Refine.pretrained().requires_grad_(False)


def flower(shape, spacing=None):
    """A mask with lobes that a coarse grid cannot draw."""
    size = shape[-1]
    lobes = [(0.5, 0.5, 0.22), (0.25, 0.4, 0.1), (0.7, 0.72, 0.09), (0.72, 0.3, 0.07)]
    depth = [(shape[0] - 1) / 2] * (len(shape) == 3)
    disks = [
        rd.disk(shape, (*depth, y * size, x * size), r * size, spacing=spacing) for y, x, r in lobes
    ]
    return (torch.stack(disks).amax(0) > 0)[None, None]


def coarse(truth, stride):
    cells = [max(size // stride, 3) for size in truth.shape[2:]]
    return 8 * F.interpolate(truth.float(), cells, mode="area") - 4


def errors(logits, truth):
    kind = "bilinear" if truth.ndim == 4 else "trilinear"
    return int(((F.interpolate(logits, truth.shape[2:], mode=kind) > 0) != truth).sum())


@pytest.mark.parametrize(("size", "stride"), [(64, 4), (128, 16), (256, 32), (512, 64)])
def test_its_reach_follows_the_stride(refine, size, stride):
    truth = flower((size, size))
    logits, image = coarse(truth, stride), truth + 0.1 * torch.randn(1, 3, size, size)
    assert errors(refine(logits, image), truth) < errors(logits, truth) / 3


def test_each_side_may_have_two_colours_with_the_same_mean(refine):
    truth, stripes = flower((96, 96)), (torch.arange(96) // 6 % 2 * 2 - 1).view(1, 1, 1, 96)
    image = torch.cat([stripes * truth, stripes * ~truth, 0 * truth], 1) + 0.05 * torch.randn(
        1, 3, 96, 96
    )
    logits = coarse(truth, 12)
    assert errors(refine(logits, image), truth) < errors(rd.Refine()(logits, image), truth) / 2


@pytest.mark.parametrize(("shape", "spacing"), [((40, 40, 40), None), ((10, 48, 48), (4, 1, 1))])
@pytest.mark.parametrize("channels", [1, 5])
def test_volumes_and_any_channels(shape, spacing, channels):
    truth = flower(shape, spacing)
    logits, image = coarse(truth, 6), truth + 0.15 * torch.randn(1, channels, *shape)
    with torch.no_grad():
        assert (
            errors(rd.Refine.pretrained(spacing=spacing)(logits, image), truth)
            < errors(logits, truth) / 2
        )


@pytest.mark.parametrize("contrast", [0, 1])
def test_a_right_prediction_stays_right(refine, contrast):
    truth = flower((96, 96))
    found = refine(12.0 * truth - 6, contrast * truth + 0.1 * torch.randn(truth.shape))
    assert iou(found.numpy() > 0, truth.numpy()) > 0.98


def test_small_exact_objects_stay_though_their_glow_is_wider(refine):
    depth = rd.disk((16, 16), radius=2.6).tile(1, 1, 4, 4)
    truth, image = depth > 0, torch.sigmoid(depth + 0.7) + 0.03 * torch.randn(depth.shape)
    assert iou(refine(6.0 * truth - 3, image).numpy() > 0, truth.numpy()) > 0.96
    assert iou(rd.refine_mask(truth[0, 0], image[0, 0]).mask.numpy(), truth[0, 0].numpy()) > 0.96


def test_a_drawing_with_no_noise_is_followed(refine):
    truth = flower((96, 96))
    logits = coarse(truth, 8)
    assert errors(refine(logits, truth.float()), truth) < errors(logits, truth) / 10


@given(st.floats(0.01, 100), st.floats(-50, 50), st.floats(0.1, 30))
def test_neither_the_images_units_nor_the_confidence_matter(refine, scale, offset, confidence):
    truth = flower((48, 48))
    logits, image = coarse(truth, 6).double(), truth + 0.2 * torch.randn(1, 3, 48, 48).double()
    other = image * scale * torch.tensor([1, 2, 5]).view(3, 1, 1) + offset
    found = refine(confidence * logits, other) / confidence
    torch.testing.assert_close(found, refine(logits, image), atol=1e-4, rtol=0)


def test_classes_compete_and_those_that_win_nowhere_stay(refine):
    truth = torch.tensor(touching_disks())[None]
    logits = F.avg_pool2d(4.0 * F.one_hot(truth.roll(1, 2), 6).movedim(-1, 1), 4)
    logits[:, 3:] -= 1
    before, after = (
        F.interpolate(logits, scale_factor=4, mode="bilinear"),
        refine(logits, truth[None]),
    )
    assert (after.argmax(1) != truth).sum() < (before.argmax(1) != truth).sum() / 2
    torch.testing.assert_close(after[:, 3:], before[:, 3:])


def test_two_classes_are_the_binary_case_and_samples_are_independent(refine):
    logits, image = torch.randn(3, 1, 6, 6), torch.rand(3, 3, 48, 48)
    logits[1] = logits[1].abs()
    together, pair = refine(logits, image), refine(torch.cat([-logits, logits], 1) / 2, image)
    torch.testing.assert_close(pair.diff(dim=1), together, atol=2e-3, rtol=0)
    alone = [refine(x[None], picture[None]) for x, picture in zip(logits, image, strict=True)]
    torch.testing.assert_close(torch.cat(alone), together, atol=2e-3, rtol=0)


@pytest.mark.parametrize("shape", [(70, 33), (9, 14, 17), (1, 5)])
@pytest.mark.slow
def test_visiting_every_pixel_gives_the_same_values_and_gradients(shape, monkeypatch):
    layer = rd.Refine.pretrained(
        spacing=(2, 1, 1)[-len(shape) :] if len(shape) == 3 else None
    ).double()
    cells = [max(size // 12, 2) if size > 1 else 1 for size in shape]
    logits, image = torch.randn(2, 4, *cells).double(), torch.rand(2, 2, *shape).double()
    logits[:, 2] -= 10
    logits[0, 3] = logits[0, :2].mean(0) - 0.1 * torch.rand(cells)  # it comes close, but never wins
    roi = torch.rand(2, 1, *shape) > 0.1

    def run():
        layer.zero_grad()
        found = gradients(lambda logits: layer(logits, image, roi=roi), {"logits": logits})
        layer(logits, image).sin().sum().backward()
        return found, [p.grad for p in layer.parameters()]

    near_contours = run()
    monkeypatch.setattr(mode, "capturing", lambda _: True)
    torch.testing.assert_close(run(), near_contours)


@pytest.mark.slow
def test_every_input_has_the_right_gradient_on_both_backends():
    channels = {
        "logits": 3,
        "features": 2,
        "edge": 1,
        "velocity": 2,
        "region": 3,
        "mu": 1,
        "speed": 3,
        "bias": 1,
    }
    inputs = {name: torch.rand(2, n, 5, 6, dtype=torch.float64) for name, n in channels.items()}

    def layer(backend):
        refine = rd.Refine.pretrained(backend=backend)
        return lambda **x: refine(image=torch.zeros(2, 1, 15, 18), **x)

    fused = layer("fused")
    found = gradients(fused, inputs)
    torch.testing.assert_close(found, gradients(layer("torch"), inputs))
    assert all(grad.abs().max() > 0 for grad in found.values())
    assert torch.autograd.gradcheck(
        lambda *x: fused(**dict(zip(inputs, x, strict=True))),
        [x.requires_grad_() for x in inputs.values()],
        eps=1e-8,
        fast_mode=True,
    )


@pytest.mark.slow
def test_it_is_fine_tuned_inside_refined():
    truth = flower((48, 48))
    image, wanted = truth + 0.1 * torch.randn(truth.shape), F.max_pool2d(truth.float(), 3, 1, 1)
    network = torch.nn.Conv2d(1, 1, 4, 4)
    network.weight.data.fill_(0.5), network.bias.data.fill_(-4)
    model = rd.Refined(network, in_channels=1, classes=1, layer=rd.Refine.pretrained())
    optimizer, before = (
        torch.optim.Adam(model.layer.parameters(), 3e-3),
        errors(model(image), wanted > 0),
    )
    for _ in range(25):
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(model(image), wanted).backward()
        optimizer.step()
    assert errors(model(image), wanted > 0) < before / 2
    assert all(p.grad.abs().max() > 0 for p in [*network.parameters(), *model.layer.parameters()])


def test_weights_round_trip_and_bad_files_are_named(refine, tmp_path):
    path, inputs = tmp_path / "own.pt", (torch.randn(1, 1, 4, 4), torch.rand(1, 1, 24, 24))
    own, state = copy.deepcopy(refine), torch.get_rng_state()
    next(own.parameters()).mul_(0.5)
    own.save(path)
    assert torch.equal(rd.Refine.pretrained(path).requires_grad_(False)(*inputs), own(*inputs))
    assert torch.equal(torch.get_rng_state(), state) and path.stat().st_size < 2**20
    assert not torch.equal(own(*inputs), refine(*inputs))
    path.write_bytes(path.read_bytes()[:999])
    for message, content in (
        ("cut short", None),
        ("more than weights", own),
        ("upgrade", {"format": 99, "weights": {}}),
        ("do not fit", {"format": 1, "weights": {}}),
        ("no weights", {"a": 1}),
    ):
        if content is not None:
            torch.save(content, path)
        with pytest.raises(ValueError, match=message):
            rd.Refine.pretrained(path)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_weights_of_each_format_still_mean_the_same(version):
    stored = torch.load(ROOT / f"tests/stored/refiner_{version}.pt", weights_only=True)
    layer = rd.Refine.pretrained(ROOT / f"tests/stored/refiner_{version}.pt")
    layer.caution = 0.0  # it is no part of the file
    for logits, image, output in stored["samples"]:
        torch.testing.assert_close(layer(logits, image), output, atol=5e-3, rtol=0)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_each_version_has_the_weights_that_it_had(version):
    released = rd.Refine.pretrained(ROOT / f"tests/stored/refiner_{version}.pt").state_dict()
    torch.testing.assert_close(
        rd.Refine.pretrained(version=version).state_dict(), released, atol=0, rtol=0
    )


def test_a_wrong_version_is_named():
    with pytest.raises(ValueError, match=r"one of \[1, 2, 3\]"):
        rd.Refine.pretrained(version=4)
    with pytest.raises(ValueError, match="not both"):
        rd.Refine.pretrained("mine.pt", version=1)


@pytest.mark.parametrize(("held", "loaded"), [(1, 2), (2, 1), (3, 2), (1, 3)])
def test_a_layer_takes_on_the_version_of_a_state_dict(held, loaded, tmp_path):
    layer, source = (rd.Refine.pretrained(version=x) for x in (held, loaded))
    inputs = torch.randn(1, 1, 4, 4), torch.rand(1, 1, 24, 24)
    optimizer = torch.optim.SGD(layer.parameters(), 0.1)
    layer(*inputs).sum().backward()
    layer.load_state_dict(source.state_dict())
    assert torch.equal(layer(*inputs), source(*inputs))
    layer.save(tmp_path / "own.pt")
    assert torch.load(tmp_path / "own.pt", weights_only=True)["format"] == loaded

    layer(*inputs).square().mean().backward()
    optimizer.step()  # it still holds the layer's parameters
    assert not torch.equal(layer(*inputs), source(*inputs))


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("shape", [(128, 128), (64, 64, 64)])
def test_wide_ramps_stay_where_nothing_shows(refine, shape, noise):
    logits = rd.disk(shape, radius=20)[None, None]
    assert (
        iou(refine(logits, noise * torch.randn_like(logits)).numpy() > 0, logits.numpy() > 0)
        >= 0.96
    )


def test_lopsided_logits_stay_where_nothing_shows(refine):
    logits = F.avg_pool2d(torch.where(rd.disk((256, 256), radius=12) > 0, 4.0, -30)[None, None], 4)
    own = F.interpolate(logits, 256, mode="bilinear")
    assert iou(refine(logits, torch.randn_like(own)).numpy() > 0, own.numpy() > 0) >= 0.96


def test_its_weights_have_the_right_gradient():
    layer, image = rd.Refine.pretrained().double(), torch.rand(1, 2, 20, 20).double()
    logits, name = torch.randn(1, 1, 3, 3).double(), "cascade.gates.write.bias"
    assert torch.autograd.gradcheck(
        lambda x: torch.func.functional_call(layer, {name: x}, (logits, image)),
        layer.get_parameter(name).detach().requires_grad_(),
        eps=1e-8,
        fast_mode=True,
    )


PEAK = """
import torch, torch_rdlse as rd
def kilobytes(key):
    return int(next(line for line in open("/proc/self/status") if key in line).split()[1])
torch.set_grad_enabled(False)
logits, image = torch.randn(1, 150, 6, 6), torch.rand(1, 3, 512, 512)
layers = rd.Refine(), rd.Refine.pretrained()
for layer in layers:
    layer(logits, image[..., :32, :32])
before = kilobytes("VmRSS")
for layer in layers:
    size = layer(logits, image).nbytes
print(1024 * (kilobytes("VmHWM") - before) / size)
"""


@pytest.mark.skipif("__import__('sys').platform != 'linux'")
@pytest.mark.slow
@pytest.mark.untraced
def test_many_classes_need_little_beyond_the_output():
    # Freed planes go back to the system, or the peak would depend on what the heap held before.
    assert float(python("-c", PEAK, MALLOC_MMAP_THRESHOLD_="500000")) < 3


def test_caution_holds_back_small_changes(refine):
    bold, logits = copy.deepcopy(refine), rd.disk((64, 64), radius=20)[None, None]
    bold.caution, noise = 0.0, torch.randn_like(logits)
    cautious, full = ((layer(logits, noise) - logits).abs() for layer in (refine, bold))
    assert (cautious <= full + 1e-5).all() and (cautious < 0.11 * full).any()


def test_caution_holds_back_unsure_changes_and_not_sure_ones():
    refine = rd.Refine.pretrained(version=1)  # the later weights hardly stray on noise
    truth, bold = flower((96, 96)), copy.deepcopy(refine)
    bold.caution, logits, noise = 0.0, coarse(truth, 8), 0.1 * torch.randn(truth.shape)
    own = F.interpolate(logits, 96, mode="bilinear") > 0
    assert errors(refine(logits, noise), own) < 0.7 * errors(bold(logits, noise), own)
    assert (
        errors(refine(logits, truth + noise), truth)
        <= errors(bold(logits, truth + noise), truth) + 3
    )


@pytest.mark.parametrize("name", ["mu", "region"])
def test_an_attribute_is_the_default_of_the_calls_argument(refine, name):
    inputs, changed = (torch.randn(1, 1, 6, 6), torch.rand(1, 1, 48, 48)), copy.deepcopy(refine)
    setattr(changed, name, 0.3)
    assert torch.equal(changed(*inputs), refine(*inputs, **{name: 0.3}))
    assert torch.equal(changed(*inputs, **{name: 1.0}), refine(*inputs))
    assert not torch.equal(changed(*inputs), refine(*inputs)) and f"{name}=0.3" in repr(changed)


def test_a_setting_of_the_windowed_refiner_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="ignores window"):
        rd.Refine.pretrained().window = 41
    with pytest.raises(TypeError, match="state_dict"):
        rd.Refine().save("unused.pt")


def test_a_subclass_gets_its_own_kind():
    class Mine(rd.Refine):
        def __init__(self, **options):
            assert "as_is" not in options  # one that was written for 83eed13 may not take it
            super().__init__(**options)

    assert type(Mine.pretrained()) is Mine and type(rd.Refine.pretrained()) is rd.Refine


def test_a_few_large_classes_keep_their_reach(refine):
    truth = flower((256, 256))
    logits, image = coarse(truth, 32), truth + 0.1 * torch.randn(truth.shape)
    found = refine(torch.cat([-logits / 2, logits / 2, 0 * logits - 9], 1), image)
    assert errors(found[:, :2].diff(dim=1), truth) < errors(logits, truth) / 3
