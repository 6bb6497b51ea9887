"""The layer after a network, and its wrapper."""

import copy
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
from scipy.ndimage import gaussian_filter

import torch_rdlse as rd

from ..problems import disk_image, gradients, touching_disks


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize("confidence", [2.0, 50.0])
def test_a_wrong_boundary_moves_even_when_saturated(ndim, confidence):
    truth = (rd.disk((40,) * ndim, radius=11) > 0)[None, None]
    logits = (confidence * rd.disk((40,) * ndim, radius=12.5).sign())[None, None].requires_grad_()
    refined = rd.Refine()(logits, truth + 0.05 * torch.randn(truth.shape))
    wrong_before, wrong_after = (((x > 0) != truth).sum() for x in (logits, refined))
    assert wrong_after < wrong_before / 5
    (refined - truth.float()).square().mean().backward()
    assert (logits.grad != 0).float().mean() > 0.99


@pytest.mark.parametrize("confidence", [3.0, 30.0])
def test_a_right_prediction_stays_right(confidence):
    truth = torch.zeros(1, 1, 64, 64)
    truth[..., 10:30, 10:30] = truth[..., 20, 30:60] = truth[..., 50:52, 50:52] = 1
    truth[..., 15:17, 15:17] = 0
    for image in (truth, torch.zeros_like(truth)):
        assert torch.equal(rd.Refine()(confidence * (2 * truth - 1), image) > 0, truth > 0)


def test_classes_compete():
    truth = torch.tensor(touching_disks())[None]
    coarse = F.avg_pool2d(4.0 * F.one_hot(truth.roll(1, 2)).movedim(-1, 1), 4)
    before = F.interpolate(coarse, scale_factor=4, mode="bilinear").argmax(1)
    after = rd.Refine()(coarse, truth[None].float()).argmax(1)
    assert (after != truth).sum() < (before != truth).sum() / 2


def test_two_classes_are_the_binary_case():
    logits, image = torch.randn(2, 1, 6, 6), torch.rand(2, 3, 24, 24)
    pair = rd.Refine()(torch.cat([-logits / 2, logits / 2], 1), image)
    torch.testing.assert_close(
        pair[:, 1:] - pair[:, :1], rd.Refine()(logits, image), atol=2e-3, rtol=0
    )


def test_any_image_normalisation():
    logits, image = torch.randn(1, 1, 6, 6), torch.randint(256, (1, 3, 24, 24), dtype=torch.uint8)
    scaled = (image / 255 - torch.rand(3, 1, 1)) / torch.tensor([0.2, 0.3, 9]).view(3, 1, 1)
    torch.testing.assert_close(
        rd.Refine()(logits, image), rd.Refine()(logits, scaled), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("shape", [(12, 14), (6, 8, 10)])
@pytest.mark.slow
def test_every_map_has_the_right_gradient(shape):
    coarse = [size // 2 for size in shape]
    channels = {
        "logits": 3,
        "features": 2,
        "edge": 1,
        "velocity": len(shape),
        "region": 3,
        "mu": 1,
        "speed": 3,
        "bias": 3,
    }
    inputs = {name: torch.rand(2, n, *coarse, dtype=torch.float64) for name, n in channels.items()}

    def layer(backend):
        return lambda **x: rd.Refine(steps=12, window=5, backend=backend)(
            image=torch.zeros(2, 1, *shape), **x
        )

    fused = gradients(layer("fused"), inputs)
    torch.testing.assert_close(fused, gradients(layer("torch"), inputs))
    assert all(grad.abs().max() > 0 for grad in fused.values())
    assert torch.autograd.gradcheck(
        lambda *x: layer("fused")(**dict(zip(inputs, x, strict=True))),
        [x.requires_grad_() for x in inputs.values()],
        fast_mode=True,
    )


def test_bias_moves_the_boundary_along_a_ramp():
    ramp = (rd.disk((48, 48), radius=12) / 6).clamp(-0.5, 0.5)[None, None]
    areas = [int((rd.Refine()(3 * ramp, ramp, bias=bias) > 0).sum()) for bias in (-2.0, 0.0, 2.0)]
    assert areas[0] < 0.9 * areas[1] and areas[2] > 1.1 * areas[1]


def test_caution_leaves_a_faint_boundary_to_the_network():
    truth = disk_image(48, 12)[None, None]
    logits, image = 2 * rd.disk((48, 48), radius=14).sign(), truth + 0.3 * torch.randn_like(truth)
    bold, cautious = (rd.Refine(caution=x)(logits[None, None], image) > 0 for x in (1.0, 100.0))
    assert torch.equal(cautious[0, 0], logits > 0)
    assert (bold != truth).sum() < (cautious != truth).sum()


def test_diffusion_removes_a_stray_pixel_and_has_a_limit():
    logits = torch.full((1, 1, 15, 15), -3.0)
    logits[..., 7, 7] = 3
    peaks = [rd.Refine(mu=0, diffusion=x)(logits, 0 * logits).max() for x in (0.0, 0.5)]
    assert peaks[0] > 0 > peaks[1]
    with pytest.raises(ValueError, match="at most 1"):
        rd.Refine(diffusion=1.5)


@pytest.mark.parametrize("spacing", [(1.0, 1.0), (1.5, 1.0, 1.0)])
def test_sharpen_is_unsharp_masking_and_noise_a_share_of_the_variance(spacing):
    shape = (1, 1, *[16] * len(spacing))
    logits, image = torch.randn(2, *shape, dtype=torch.float64)
    sigmas = [0, 0, *(1.5 / h for h in spacing)]
    blurred = torch.from_numpy(gaussian_filter(image.numpy(), sigmas, mode="nearest", truncate=3))
    sharp = image + 2 * (image - blurred)
    noise = 0.3 * float(image.var() / sharp.var())
    torch.testing.assert_close(
        rd.Refine(sharpen=2, noise=0.3, caution=1, spacing=spacing)(logits, image),
        rd.Refine(noise=noise, caution=1, spacing=spacing)(logits, sharp),
    )


def test_learned_noise_and_sharpen_have_the_right_gradient_and_stay_finite():
    layer = rd.Refine(sharpen=1, noise=0.1, window=5, learn=("noise", "sharpen"))
    logits, image = torch.randn(2, 1, 1, 10, 10, dtype=torch.float64)

    def run(raw, image=image):
        weights = {"raw.noise": raw[0], "raw.sharpen": raw[1]}
        return torch.func.functional_call(layer, weights, (logits, image))

    raw = torch.zeros(2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(run, raw, fast_mode=True)
    assert (torch.autograd.grad(run(raw).square().sum(), raw)[0] != 0).all()
    assert run(raw - 1e4, 0 * image).isfinite().all()


@pytest.mark.parametrize("option", [{"noise": 0}, {"sharpen": -1}])
def test_a_weight_out_of_range_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        rd.Refine(**option)


def test_swapped_arguments_are_an_error():
    with pytest.raises(ValueError, match="finer than the image"):
        rd.Refine()(torch.rand(1, 3, 32, 32), torch.rand(1, 1, 8, 8))


def test_wrapping_a_torchvision_model(tmp_path):
    from torchvision.models.segmentation import lraspp_mobilenet_v3_large

    trained, blank = (lraspp_mobilenet_v3_large(weights_backbone=None, num_classes=3) for _ in "12")
    torch.save(trained.state_dict(), tmp_path / "network.pt")
    model = rd.Refined(blank, in_channels=3, classes=3, tap=("classifier.cbr", 128))
    model.load_network(tmp_path / "network.pt")
    image = torch.rand(2, 3, 64, 64)
    output = copy.deepcopy(model)(image)
    assert torch.equal(output["unrefined"], trained(image)["out"])
    assert output["out"].shape == (2, 3, 64, 64) and not torch.equal(
        output["out"], output["unrefined"]
    )


class Meeting(torch.nn.Module):
    """No call gets past it before all have, so that all their hooks are there at once."""

    barrier = None

    def forward(self, features):
        if self.barrier:
            self.barrier.wait()
        return features


def replica(module):
    """As ``DataParallel`` makes one, which needs GPUs. It shares the original's hooks."""
    own = module._replicate_for_data_parallel()
    own._parameters = dict(module._parameters)
    own._modules = {name: None if x is None else replica(x) for name, x in module._modules.items()}
    return own


@pytest.mark.parametrize("replicated", [False, True])
def test_threads_that_share_a_tap_get_their_own_results(replicated, monkeypatch):
    network = torch.nn.Sequential(Meeting(), torch.nn.Conv2d(1, 2, 4, 4), Meeting())
    model = rd.Refined(network, in_channels=1, classes=2, tap=("1", 2), layer=rd.Refine())
    torch.nn.init.normal_(model.heads["maps"].weight)
    images = torch.rand(4, 1, 1, 32, 32)
    expected = [model(image) for image in images]
    monkeypatch.setattr(Meeting, "barrier", threading.Barrier(4, timeout=60))
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda x: (replica(model) if replicated else model)(x), images))
    torch.testing.assert_close(found, expected)
    assert not network[1]._forward_hooks


def test_a_tap_that_is_not_called_is_named():
    network = torch.nn.Conv2d(1, 2, 4, 4)
    network.spare = torch.nn.Identity()
    with pytest.raises(RuntimeError, match="did not call its tap 'spare'"):
        rd.Refined(network, in_channels=1, classes=2, tap=("spare", 2))(torch.rand(1, 1, 8, 8))


@pytest.mark.parametrize("detach", [False, True])
def test_the_wrapper_passes_gradients_unless_detached(detach):
    model = rd.Refined(torch.nn.Conv3d(1, 1, 2, 2), in_channels=1, classes=1, ndim=3)
    model.both(torch.rand(1, 1, 8, 8, 8), detach=detach)[0].square().sum().backward()
    assert (model.network.weight.grad is None) == detach
    assert (model.heads["maps"].bias.grad != 0).all() and model.layer.raw["mu"].grad != 0


@pytest.mark.parametrize("detail", [False, True])
def test_untrained_heads_change_next_to_nothing(detail):
    network, image = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 4, 4)), disk_image()[None, None]
    options = {"heads": ("weights", "velocity", "features"), "tap": ("0", 2), "detail": detail}
    model = rd.Refined(network, in_channels=1, classes=2, **options)
    torch.testing.assert_close(model(image), rd.Refine()(network(image), image), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("shape", "channels", "classes", "window"),
    [((41, 50), 3, 3, 19), ((3, 90), 1, 1, 41), ((30, 9), 2, 1, 3), ((13, 20, 18), 5, 2, 13)],
)
@pytest.mark.parametrize("masked", [False, True])
def test_the_kernels_for_inference_agree_with_torch(shape, channels, classes, window, masked):
    torch.set_num_threads(1 + masked)
    logits = 3 * torch.randn(2, classes, *(size // 6 + 1 for size in shape))
    image, roi = torch.rand(2, channels, *shape), torch.rand(2, 1, *shape) < 0.9 if masked else None
    options = {"window": window, "caution": 0.3, "steps": 12, "learn": "noise"}
    expected = rd.Refine(backend="torch", **options)(logits, image, roi=roi)
    layer = rd.Refine(backend="fused", **options)
    with torch.no_grad():
        found = layer(logits, image, roi=roi)
    with_gradient = layer(logits, image, roi=roi)
    assert with_gradient.requires_grad and not torch.equal(found, with_gradient)
    for result in (found, with_gradient):
        torch.testing.assert_close(result, expected, atol=2e-3, rtol=0)
