"""``rd.LevelSetHead``, and ``rd.fit`` on one."""

import copy

import numpy as np
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import torch_rdlse as rd
from torch_rdlse._training.sampling import Sampler
from torch_rdlse._training.segmentation_loss import segmentation_loss

from .test_fit import example, gain, same_weights


def stirred(classes=1, ndim=2, **options):
    """A head whose last convolutions are not zero, with its inputs."""
    torch.manual_seed(0)
    head = rd.LevelSetHead(2, classes, ndim=ndim, width=4, **options)
    for parameter in (*head.start.parameters(), *head.guide.parameters()):
        torch.nn.init.normal_(parameter, std=0.3)
    return head, torch.randn(2, classes, *[3] * ndim), torch.randn(2, 2, *[12] * ndim)


def solver(backend, steps=4):
    return rd.RDLSE(rd.ChanVese(window=5), steps, learn=("mu", "dt2"), backend=backend)


def test_before_training_it_is_the_solver_from_the_logits():
    logits, image, _ = example(0)
    start = F.interpolate(logits, scale_factor=4, mode="bilinear")
    plain = rd.RDLSE(rd.ChanVese(window=15), 10)(
        start, (image - image.mean()) / image.std(False) / 2**0.5
    )
    torch.testing.assert_close(rd.LevelSetHead(1)(logits, 40 * image + 7), plain, atol=1e-3, rtol=0)


@pytest.mark.parametrize(("classes", "ndim"), [(1, 2), (3, 2), (2, 3)])
def test_the_kernels_agree_with_the_definition(classes, ndim):
    found = []
    for backend in ("fused", "torch"):
        head, logits, image = stirred(classes, ndim, layer=solver(backend))
        result = head(logits.requires_grad_(), image.requires_grad_())
        gradients = torch.autograd.grad(result.sin().sum(), [logits, image, *head.parameters()])
        assert result.shape == (2, classes, *[12] * ndim) and all(x.any() for x in gradients)
        found.append([result, *gradients])
    torch.testing.assert_close(*found, atol=2e-3, rtol=2e-3)


def test_gradients_match_finite_differences():
    head, logits, image = stirred(layer=solver("torch"))
    inputs = [x[:1].double().requires_grad_() for x in (logits, image)]
    assert torch.autograd.gradcheck(head.double(), inputs, fast_mode=True)


def test_samples_do_not_mix_and_a_forbidden_class_stays_out():
    head, logits, image = stirred(3)
    logits[1, 2], image[0, :, 3, 3] = -torch.inf, torch.nan
    result = head(logits, image)
    torch.testing.assert_close(result[:1], head(logits[:1], image[:1]), atol=1e-4, rtol=0)
    assert result[0].isfinite().all() and (result[1].argmax(0) != 2).all()


@pytest.mark.slow
def test_compiled_and_exported():
    head, logits, image = stirred(2, layer=solver("auto", steps=1))
    wanted = head.eval()(logits, image)
    compiled = torch.compile(head, fullgraph=True, backend="aot_eager")(logits, image)
    gradients = [torch.autograd.grad(x.sum(), head.stem.weight) for x in (wanted, compiled)]
    torch.testing.assert_close(*gradients, atol=1e-3, rtol=1e-3)
    program = torch.export.export(head, (logits, image))
    model = torch.onnx.export(program, verbose=False).model_proto.SerializeToString()
    (ran,) = onnxruntime.InferenceSession(model).run(
        None, {"logits": logits.numpy(), "image": image.numpy()}
    )
    for found in (compiled, program.module()(logits, image), torch.tensor(ran)):
        torch.testing.assert_close(found, wanted, atol=1e-3, rtol=0)


def test_under_autocast():
    head, logits, image = stirred()
    with torch.autocast("cpu", torch.bfloat16):
        result = head(logits, image)
    torch.testing.assert_close(result, head(logits, image), atol=0.2, rtol=0.05)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: rd.LevelSetHead(0), ValueError, "in_channels"),
        (lambda: rd.LevelSetHead(1, ndim=1), ValueError, "ndim"),
        (lambda: rd.LevelSetHead(1, layer=rd.Refine()), TypeError, "RDLSE"),
        (lambda: rd.LevelSetHead(3)(*example(0)[:2]), ValueError, "built with"),
        (lambda: rd.LevelSetHead(1)(*example(0)[1::-1]), ValueError, "finer"),
        (lambda: rd.fit(rd.LevelSetHead(1, 3), [example(0)]), ValueError, "example 0.*built with"),
        (lambda: rd.fit(rd.LevelSetHead(1), [example(0, "labels")]), ValueError, "takes logits"),
        (lambda: rd.fit(rd.LevelSetHead(1), [example(0)], updates=0), ValueError, "updates"),
    ],
)
def test_bad_input(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("classes", "options"),
    [(1, {}), (4, {"kind": "classes"}), (1, {"ndim": 3, "side": 20})],
)
def test_fit_teaches_it_a_convention(classes, options):
    torch.manual_seed(0)
    head = rd.LevelSetHead(1, classes, ndim=options.get("ndim", 2), width=8)
    options = {"side": 32} | options
    trained = rd.fit(head, [example(k, **options) for k in range(2)], updates=50, progress=False)
    assert gain(trained, **options) > max(gain(head, **options), 0) + 10
    assert trained.layer.raw["mu"] != 0 and trained.standardize


def test_fit_follows_its_seed_and_changes_nothing():
    head, examples = rd.LevelSetHead(1, width=2), [example(0, side=16)]
    kept, state = copy.deepcopy((head, examples)), torch.get_rng_state()
    first, again, other = (rd.fit(head, examples, updates=2, seed=k) for k in (0, 0, 1))
    assert same_weights(first, again) and not same_weights(first, other)
    assert same_weights(head, kept[0]) and torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(examples, kept[1], atol=0, rtol=0)


@given(st.lists(st.integers(2, 9), min_size=2, max_size=3), st.integers(0, 99))
def test_a_crop_keeps_its_fields_together(shape, seed):
    random = np.random.default_rng(seed)
    labels = random.integers(2, size=shape)
    field = torch.tensor(100.0 * labels - 50)[None].float()
    logits, image, crop = Sampler(field, labels, field).draw([6] * len(shape), random)
    known = crop != 255
    assert crop.shape == (6,) * len(shape) and known.sum() == np.minimum(shape, 6).prod()
    assert torch.equal(logits[0][known] > 0, crop[known] > 0)
    assert torch.equal(image[0][known] > 0, crop[known] > 0)


@pytest.mark.parametrize("classes", [1, 3])
def test_crops_visit_a_false_object_far_from_the_true_one(classes):
    labels, logits = np.zeros((200, 200), int), torch.full((classes, 50, 50), -12.0)
    labels[:20, :20], logits[-1, 40:44, 40:44] = 1, 12
    logits[0] += 12 * (classes > 1)
    sampler, random = Sampler(torch.zeros(1, 200, 200), labels, logits), np.random.default_rng(0)
    crops = [sampler.draw([16, 16], random) for _ in range(200)]
    assert 0.2 < np.mean([x[0][-1].max() > 4 for x in crops]) < 0.45
    assert 0.2 < np.mean([x[2].any() for x in crops]) < 0.45


@given(st.sampled_from([1, 3]), st.integers(0, 99))
def test_unlabelled_pixels_count_as_if_they_were_not_there(classes, seed):
    torch.manual_seed(seed)
    logits, labels = torch.randn(1, classes, 1, 30), torch.randint(max(classes, 2), (1, 1, 30))
    wanted = segmentation_loss(logits[..., :20], labels[..., :20])
    labels[..., 20:] = 255
    loss = segmentation_loss(logits.requires_grad_(), labels)
    (gradient,) = torch.autograd.grad(loss, logits)
    assert (
        torch.isclose(loss, wanted) and gradient.isfinite().all() and not gradient[..., 20:].any()
    )
