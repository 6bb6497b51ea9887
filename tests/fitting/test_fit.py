"""``rd.fit``, on objects whose true outlines lie inside the edges that the image shows."""

import copy
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from hypothesis import given
from hypothesis import strategies as st

import torch_rdlse as rd
from torch_rdlse._training.loss import refinement_loss

slow = pytest.mark.slow


def example(seed, kind="logits", side=48, ndim=2, inset=2.0):
    generator = torch.Generator().manual_seed(seed)
    centre, shape = side / 2 + 4 * torch.rand(ndim, generator=generator) - 2, (side,) * ndim
    depth = rd.disk(shape, centre.tolist(), side / 3)[None, None]
    image = (depth > 0) + 0.1 * torch.randn(shape, generator=generator)
    logits, labels = (
        (F.avg_pool2d if ndim == 2 else F.avg_pool3d)(depth.clamp(-4, 4), 4),
        depth > inset,
    )
    if kind == "classes":
        right = [torch.arange(n) >= n // 2 for n in (side // 4, side)]
        logits = torch.cat(
            [0 * logits, logits - 8 * right[0], logits - 8 * ~right[0], 0 * logits - 9], 1
        )
        labels = labels * (1 + right[1])
    return (
        {"labels": depth[0] > 0, "two": torch.cat([-logits, logits], 1)}.get(kind, logits),
        image,
        labels[0],
    )


def gain(layer, **options):
    return rd.evaluate(layer, [example(seed, **options) for seed in (20, 21, 22)]).gain


def same_weights(first, second):
    pairs = zip(first.state_dict().values(), second.state_dict().values(), strict=True)
    return all(torch.equal(*pair) for pair in pairs)


@slow
@pytest.mark.parametrize(
    ("count", "options"),
    [(5, {}), (1, {"kind": "two"}), (2, {"kind": "classes"}), (2, {"kind": "labels"}),
     (2, {"ndim": 3, "side": 20, "inset": 1.0})],
)  # fmt: skip
def test_it_learns_a_convention_and_the_file_holds_it(count, options, tmp_path, capsys):
    layer = rd.Refine.pretrained()
    tuned = rd.fit(layer, (example(k, **options) for k in range(count)))
    better = gain(tuned, **options) - gain(layer, **options)
    assert better > 5 and tuned.estimated_gain == pytest.approx(better, abs=8)
    assert same_weights(layer, rd.Refine.pretrained()) and layer.estimated_gain is None
    assert "left out" in capsys.readouterr().err and bool(tuned.reach) == (
        "labels" in options.values()
    )
    tuned.save(tmp_path / "a.pt")
    layer.load_state_dict(tuned.state_dict())
    for other in (rd.Refine.pretrained(tmp_path / "a.pt"), layer):
        assert other.reach == tuned.reach and gain(other, **options) == gain(tuned, **options)
    layer.load_state_dict(rd.Refine.pretrained().state_dict())
    assert layer.reach is None


@slow
def test_crops_of_a_large_image_have_its_polarity():
    def inverted(seed, side):
        logits, image, labels = example(seed, side=side)
        return -logits, image, ~labels

    tuned = rd.fit(rd.Refine.pretrained(), [inverted(0, 400), inverted(1, 48)], progress=False)
    assert rd.evaluate(tuned, [example(5, side=400)]).gain > 1


@slow
def test_a_seed_repeats_it_in_any_mode(capsys):
    layer, examples = (
        rd.Refine.pretrained(version=2).requires_grad_(False),
        [example(0), example(1)],
    )
    kept, state = copy.deepcopy(examples), torch.get_rng_state()
    with torch.inference_mode():
        first = rd.fit(layer, examples, progress=False)
    assert same_weights(first, rd.fit(layer, examples, progress=False))
    assert not same_weights(first, layer) and not any(x.requires_grad for x in first.parameters())
    assert all(all(map(torch.equal, *pair)) for pair in zip(kept, examples, strict=True))
    assert torch.equal(state, torch.get_rng_state()) and capsys.readouterr().err == ""


@slow
def test_it_keeps_the_weights_if_the_examples_contradict_each_other():
    layer = rd.Refine.pretrained()
    with warnings.catch_warnings(record=True) as caught:
        tuned = rd.fit(layer, [example(0, inset=2), example(1, inset=-2)], progress=False)
    assert "does not help" in str(caught[0].message) and tuned.estimated_gain < 0
    assert tuned is not layer and same_weights(tuned, layer)


def test_what_cannot_be_fitted_is_named():
    logits, image, labels = example(0)
    for layer, examples, said in [
        (rd.Refine(), [example(0)], "pretrained"),
        (rd.Refine.pretrained(), [example(0), example(1, "labels")], "some label maps"),
        (rd.Refine.pretrained(), [(0 * logits - 1, image, labels)] * 3, "missed object"),
    ]:
        with pytest.raises((TypeError, ValueError), match=said):
            rd.fit(layer, examples)


@given(st.integers(0, 999), st.sampled_from([1, 3, 5]))
def test_unlabelled_pixels_do_not_reach_the_loss(seed, classes):
    torch.manual_seed(seed)
    logits, refined = torch.randn(2, 2, classes, 16, 16).unbind()
    labels, unknown = torch.randint(max(classes, 2), (2, 16, 16)), torch.rand(2, 16, 16) < 0.3
    labels[unknown] = 255
    loss = refinement_loss(refined.requires_grad_(), logits, labels)
    sizes = torch.autograd.grad(loss, refined)[0].abs().sum(1)
    assert np.array_equal(sizes == 0, unknown)
    assert loss == refinement_loss(torch.where(unknown[:, None], -refined, refined), logits, labels)
