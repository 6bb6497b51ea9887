"""The module's arguments, errors and learned weights."""

import copy
import io
import pickle

import pytest
import torch

import torch_rdlse as rd

from ..problems import ROOT, disk_image

PHI, IMAGE = rd.checkerboard((32, 32))[None, None], disk_image()[None, None]


def layer(model=None, steps=3, **options):
    return rd.RDLSE(model or rd.ChanVese(), steps, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layer()(PHI[0, 0], IMAGE), r"phi must have shape \(B, C"),
        (lambda: layer()(PHI, IMAGE[..., 1:]), r"image must have shape \(1, C, 32, 32\)"),
        (lambda: layer()(PHI, IMAGE / 0), "image has 1024 NaN or infinite"),
        (lambda: layer()(PHI > 0, IMAGE), "signed_distance"),
        (lambda: layer()(PHI), "needs the image"),
        (lambda: layer(rd.GAC())(PHI), "edge="),
        (lambda: layer()(PHI, IMAGE, balloon=1), "no weight 'balloon'; it takes mu"),
        (lambda: layer()(PHI, IMAGE, mu=torch.ones(5)), "mu has shape"),
        (lambda: layer()(PHI, IMAGE, velocity=PHI), r"velocity must have shape \(1, 2"),
        (lambda: layer(spacing=(1, 0)), "spacing must be positive"),
        (lambda: layer(spacing=(1, 1, 1))(PHI, IMAGE), "3 entries"),
        (lambda: layer(dt2=0.26), "dt2=0.26 is unstable.*0.25"),
        (lambda: layer(dt2=0.2)(PHI[None], IMAGE[None]), "unstable.*0.1667"),
        (lambda: layer()(PHI, IMAGE, dt2=torch.tensor(0.3)), "unstable"),
        (lambda: layer(learn=("nope",)), "learn must be one of"),
        (lambda: layer(rd.ChanVese), "instance"),
        (lambda: rd.ChanVese(window=4), "odd"),
        (lambda: rd.ChanVese(mu=-1), "mu must be at least 0"),
        (lambda: layer(regularizer="box", backend="fused")(PHI, IMAGE), 'backend="torch"'),
        (lambda: layer(lambda phi, image: phi, backend="fused")(PHI), "user's force"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        call()


def test_a_step_past_the_limit_warns():
    with pytest.warns(UserWarning, match="capped"):
        layer(rd.Motion(5.0), dt1=1.0)


def test_every_form_of_a_weight_agrees(backend):
    run, phi, image = layer(backend=backend), PHI.repeat(2, 1, 1, 1), IMAGE.repeat(2, 1, 1, 1)
    expected = run(phi, image, mu=0.25)
    for shape in ((), (2,), (2, 1, 1, 1), (32, 32), (1, 1, 32, 1), (2, 1, 32, 32)):
        found = run(phi, image, mu=torch.full(shape, 0.25, dtype=torch.float64))
        torch.testing.assert_close(found, expected)  # and so is still float32


def test_inputs_are_left_alone_and_not_aliased(backend):
    for steps in (0, 1, 2):
        phi, image = PHI.clone(), IMAGE.clone()
        layer(steps=steps, backend=backend)(phi, image).zero_()
        assert torch.equal(phi, PHI) and torch.equal(image, IMAGE)


def test_trajectory(backend):
    states = layer(steps=5, backend=backend).trajectory(PHI, IMAGE, every=2)
    expected = [layer(steps=steps, backend=backend)(PHI, IMAGE) for steps in (0, 2, 4, 5)]
    torch.testing.assert_close(states, torch.stack(expected))


def test_learning_starts_from_the_given_weights():
    learned = layer(learn=("mu", "nu", "lambda1", "lambda2", "dt1", "dt2"))
    assert len(list(learned.parameters())) == 6
    torch.testing.assert_close(learned(PHI, IMAGE), layer()(PHI, IMAGE), atol=1e-4, rtol=0)


@pytest.mark.slow
def test_300_updates_keep_the_weights_valid_and_the_loss_low():
    learned = layer(steps=15, learn=("mu", "nu", "lambda1", "lambda2", "dt1", "dt2"))
    noisy, optimizer = (
        IMAGE + 0.3 * torch.randn_like(IMAGE),
        torch.optim.Adam(learned.parameters(), 0.1),
    )
    losses = []
    for _ in range(300):
        optimizer.zero_grad()
        loss = torch.nn.functional.binary_cross_entropy_with_logits(
            learned(noisy - 0.5, noisy), IMAGE
        )
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    weights = learned.weights()
    assert min(weights[name] for name in ("mu", "lambda1", "lambda2", "dt1", "dt2")) >= 0
    assert weights["dt2"] <= 0.25
    assert max(losses[100:]) < 0.6 * losses[0]


@pytest.mark.parametrize(
    "model", [rd.ChanVese(), rd.GAC(), rd.EdgeBased(), rd.Motion(1, 1)], ids=type
)
@pytest.mark.slow
def test_absurd_weights_stay_finite(model, backend):
    learned = layer(model, 200, learn=(*model._weights, "dt1", "dt2"), backend=backend)
    for parameter in learned.parameters():
        parameter.data.fill_(100)
    maps = {name: 100 * torch.randn_like(PHI) for name in model._weights}
    for given in ({}, maps):
        phi = PHI.clone().requires_grad_()
        output = learned(phi, IMAGE, **given)
        output.sum().backward()
        assert output.abs().max() < 1e3 and phi.grad.isfinite().all()


def test_round_trips():
    original = layer(rd.ChanVese(nu=0.01 * torch.randn_like(PHI)), learn="mu")
    original.raw["mu"].data.fill_(1.5)
    file, fresh = io.BytesIO(), layer(rd.ChanVese(nu=torch.zeros_like(PHI)), learn="mu")
    torch.save(original.state_dict(), file)
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for twin in (fresh, copy.deepcopy(original), pickle.loads(pickle.dumps(original))):
        assert torch.equal(twin(PHI, IMAGE), original(PHI, IMAGE))


def stored_modules():
    network = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 4, stride=4))
    heads = ("weights", "edge", "velocity", "features")
    return {
        "layer": (layer(learn=("mu", "nu", "dt1", "dt2")), (PHI, IMAGE)),
        "refined": (
            rd.Refined(network, in_channels=1, classes=2, heads=heads, tap=("0", 2), detail=True),
            (IMAGE,),
        ),
    }


def test_state_dicts_of_format_1_still_mean_the_same():
    stored = torch.load(ROOT / "tests/stored/modules_1.pt", weights_only=True)
    for name, (module, inputs) in stored_modules().items():
        module.load_state_dict(stored[name]["state_dict"])
        torch.testing.assert_close(module(*inputs), stored[name]["output"], atol=1e-3, rtol=0)
