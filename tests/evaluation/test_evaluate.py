"""``rd.evaluate``, against MONAI, SciPy and masks whose scores are known."""

import csv

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import torch_rdlse as rd


def blobs(seed, shape, classes=3):
    noise = np.random.default_rng(seed).standard_normal((classes, *shape))
    return ndimage.gaussian_filter(noise, (0, *[2] * len(shape))).argmax(0)[None]


def square(first, end, side=32):
    mask = np.zeros((1, side, side), np.uint8)
    mask[:, first:end, first:end] = 1
    return mask


def scored(triples, **options):
    """Of (before, after, truth) label maps."""
    after = iter([x[1] for x in triples])
    examples = [(a, np.zeros((1, *truth.shape)), truth) for a, _, truth in triples]
    return rd.evaluate(lambda *_: next(after), examples, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@given(st.integers(0, 999), st.sampled_from([(1, 1), (0.4, 1.3), (2.5, 0.7, 0.7)]))
def test_the_scores_are_monais(seed, spacing):
    from monai import metrics

    shape = (30, 37) if len(spacing) == 2 else (9, 14, 16)
    maps = [blobs(seed + k, shape) for k in range(3)]
    result = scored([maps], spacing=spacing)
    *found, truth = (
        torch.tensor(x[:, None] == np.c_[1:3].reshape(2, *[1] * len(shape))) for x in maps
    )
    there = truth.flatten(2).any(2).numpy()
    for ours, masks in zip((result.before, result.after), found, strict=True):
        far = metrics.compute_hausdorff_distance(masks, truth, True, percentile=95, spacing=spacing)
        theirs = {
            "iou": 100 * metrics.compute_iou(masks, truth),
            "dice": 100 * metrics.compute_dice(masks, truth),
            "hd95": far.nan_to_num(np.inf, np.inf),
        }
        for name, values in theirs.items():
            np.testing.assert_allclose(ours[name][there], values[there], rtol=1e-5)


@given(st.integers(0, 999))
def test_boundary_f_is_that_of_all_pairs_of_pixels(seed):
    found, truth = (blobs(seed + k, (24, 24), 2) for k in range(2))
    own, true = (
        np.argwhere(
            x[0] > ndimage.minimum_filter(x[0], footprint=[[0, 1, 0], [1, 1, 1], [0, 1, 0]])
        )
        for x in (found, truth)
    )
    near = ((own[:, None] - true) ** 2).sum(2) <= 4
    expected = scipy.stats.hmean([near.any(0).mean(), near.any(1).mean()])
    assert scored([(found, found, truth)]).after["boundary_f"] == pytest.approx(100 * expected)


def test_squares_with_known_scores():
    pierced = square(8, 24) | square(28, 30)
    pierced[0, 12, 12] = pierced[0, 20, 20] = 0
    result = scored([(pierced, square(11, 21), square(8, 24))], spacing=0.5)
    assert result.before["iou"] == pytest.approx(100 * 254 / 260)
    assert (result.before["parts"], result.before["holes"], result.truth["parts"]) == (2, 2, 1)
    assert (
        result.after["dice"] == pytest.approx(200 * 100 / 356) and result.after["boundary_f"] == 0
    )
    assert 1.5 < result.after["hd95"].item() <= 1.5 * 2**0.5
    assert result.verdict.startswith("One example cannot tell")


def test_unlabelled_pixels_do_not_count():
    truth, stray = square(8, 24), square(8, 24) | square(0, 3)
    truth[:, :6, :6] = truth[:, 7:9, 10:20] = 255
    result = scored([(stray, square(8, 24), truth)])
    assert result.before["iou"] == result.before["boundary_f"] == 100 and result.before["hd95"] == 0


def test_missed_and_false_classes():
    truth = square(2, 10) + 7 * square(20, 30)
    result = scored([(truth, square(2, 10) + 3 * square(12, 14), truth), [0 * truth] * 3])
    assert result.classes == (1, 3, 7) and "0 before, 1 after" in str(result)
    np.testing.assert_equal(result.after["iou"], [[100, np.nan, 0], [np.nan] * 3])
    np.testing.assert_equal(result.after["hd95"][0], [0, np.nan, np.inf])
    np.testing.assert_equal(result.gains, [-50, np.nan])


@pytest.mark.parametrize(
    ("ends", "verdict", "worse"),
    [((23, 24, 24, 24), "It helps", ""), ((17, 16, 17, 16), "It harms", "bdac"),
     ((24, 18, 14, 24), "Unclear", "cb"), ((20,) * 4, "It makes no difference", "")],
)  # fmt: skip
def test_the_verdict(ends, verdict, worse):
    result = scored([(square(8, 20), square(8, x), square(8, 24)) for x in ends], names="abcd")
    gains = [100 * ((x - 8) ** 2 - 144) / 256 for x in ends]
    assert str(result).splitlines()[-1].startswith(verdict) and result.worse == list(worse)
    if len(set(ends)) > 1:
        interval = scipy.stats.ttest_1samp(gains, 0).confidence_interval()
        assert result.interval == pytest.approx(tuple(interval))


def test_the_table_and_the_picture_of_many(tmp_path):
    names = [f"={k}+1" for k in range(24)]
    triples = [(square(0, 20, 40), square(0, 8 + k, 40), square(0, 31, 40)) for k in range(24)]
    result = scored(triples, names=names)
    result.write_csv(tmp_path / "a.csv")
    with open(tmp_path / "a.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [x["example"] for x in rows] == [f"'{x}" for x in names] and len(rows[0]) == 16
    assert float(rows[2]["iou_after"]) == pytest.approx(100 * 100 / 961, abs=1e-3)
    result.draw(tmp_path / "a.png")
    best, worst = np.hsplit(np.asarray(Image.open(tmp_path / "a.png")).astype(int), 2)
    assert (
        0
        < (best[..., 2] > best[..., 0] + 99).sum()
        < (worst[..., 2] > worst[..., 0] + 99).sum() / 2
    )
    assert "=23+1" in str(result) and "=12+1" not in str(result)


@pytest.mark.parametrize("shape", [(64, 48), (16, 32, 32)])
def test_a_refiner_on_logits_and_on_label_maps(shape, tmp_path):
    spacing = (2, 1, 1)[-len(shape) :]
    truth = (rd.disk(shape, radius=11, spacing=spacing) > 0)[None]
    image, logits = truth[None] + 0.05 * torch.randn(shape), truth[None, ..., 1::4, 1::4] * 6.0 - 3
    layer, originals = rd.Refine.pretrained(), (logits.clone(), image.clone())
    examples = iter([(logits, image, truth), (logits[0].numpy() > 0, image.numpy(), truth.numpy())])
    result = rd.evaluate(layer, examples, spacing=[spacing, spacing])
    with torch.no_grad():
        masks = [rd.Refine.pretrained(spacing=spacing)(logits, image)[0] > 0]
    masks.append(rd.refine_mask(logits[0, 0] > 0, image[0, 0], spacing=spacing, layer=layer).mask)
    ious = [100 * float((x & truth).sum() / (x | truth).sum()) for x in masks]
    assert result.after["iou"][:, 0] == pytest.approx(ious) and (result.gains > 0).all()
    assert layer.spacing is None and all(map(torch.equal, originals, (logits, image)))
    result.draw(tmp_path / "a.png")


LOGITS, IMAGE, LABELS = torch.zeros(1, 1, 8, 8), torch.zeros(1, 1, 32, 32), square(8, 24)


@pytest.mark.parametrize("call", [rd.evaluate, rd.fit])
@pytest.mark.parametrize(
    ("examples", "said"),
    [
        ([], "no examples"),
        ((LOGITS, IMAGE, LABELS), "in a list"),
        ([(LOGITS, IMAGE, 255 * LABELS)], "mask > 0"),
        ([(255 * LABELS, IMAGE, LABELS)], "mask > 0"),
        ([(LOGITS, IMAGE, LABELS), (LOGITS, IMAGE, 2 * LABELS)], "example 1.*class 2"),
        ([(LOGITS, IMAGE, LABELS[:, :16])], r"must be \(1, 32, 32\)"),
        ([(LOGITS, IMAGE, LABELS / 2)], "whole numbers"),
        ([(LOGITS[0], IMAGE, LABELS)], "integers"),
        ([(LOGITS / 0, IMAGE, LABELS)], "NaN"),
        ([(LOGITS, IMAGE.repeat(2, 1, 1, 1), LABELS)], "batch of 2"),
        ([(square(8, 24, 64), IMAGE, LABELS)], "or coarser"),
    ],
)
def test_bad_examples_are_named(call, examples, said):
    with pytest.raises((ValueError, TypeError), match=said):
        call(rd.Refine.pretrained(), examples)


def test_bad_options_are_named():
    examples = [(LOGITS, IMAGE, LABELS)] * 2
    for layer, options, said in [
        (rd.Refine(), {"names": ["a"]}, "names is shorter"),
        (rd.Refine(), {"spacing": [(1, 1)]}, "spacing is shorter"),
        (rd.Refine(multilabel=True), {}, "multilabel"),
        (lambda logits, _: logits, {}, "The layer gave"),
    ]:
        with pytest.raises(ValueError, match=said):
            rd.evaluate(layer, examples, **options)
