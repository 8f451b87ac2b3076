"""The PyTorch module, against `render` and against differences."""

import os

import numpy as np
import pytest

import phaserjax
from helpers import FS, noise
from phaserjax import blocks

torch = pytest.importorskip("torch")
pytestmark = pytest.mark.slow
TREMOLO = phaserjax.Tremolo.typical("tremolo", FS).with_knobs(rate_hz=100)
X = noise(1_200).reshape(2, 600)


@pytest.fixture(scope="module")
def module():
    return phaserjax.torch.Module(TREMOLO)


def assert_close(expected, tensor):
    assert tuple(tensor.shape) == np.shape(expected)
    np.testing.assert_allclose(tensor.detach(), expected, atol=2e-4)


def test_it_takes_channels_and_knobs_in_any_usual_shape(module):
    x, mixes = torch.tensor(X), np.float32([0.3, 0.8])
    expected = np.array([phaserjax.render(TREMOLO, x, mix=mix) for x, mix in zip(X, mixes)])
    for mix in mixes, mixes.tolist(), torch.tensor(mixes)[:, None]:
        assert_close(expected, module(x, mix=mix))
    assert_close(expected[:, None], module(x[:, None], mix=torch.tensor(mixes)))
    assert_close(expected[None], module(x[None], mix=torch.tensor(mixes)[None, :, None]))
    stereo = phaserjax.render(TREMOLO, X[0], stereo_phase=0.25).T
    assert_close(stereo[None], module(x[:1, None], stereo_phase=np.float32(0.25)))
    ramp = np.interp(np.arange(600), [149.5, 449.5], [0.2, 0.3])
    expected = np.array([phaserjax.render(TREMOLO, x, mix=ramp) for x in X])
    assert_close(expected, module(x, mix=torch.tensor([[0.2, 0.3]])))
    with pytest.raises(phaserjax.PhaserError, match=r"mix has shape \(3,\)"):
        module(x, mix=torch.full((3,), 0.5))


def test_no_audio_gives_none_and_still_has_a_gradient(module):
    for shape in (0, 600), (1, 0), (0, 2, 600):
        x = torch.zeros(shape, requires_grad=True)
        assert module(x).shape == shape
    module(x := torch.zeros(0, 600, requires_grad=True)).sum().backward()
    assert x.grad.shape == x.shape


def test_other_lengths_and_other_numbers_share_one_program():
    module = phaserjax.torch.Module(TREMOLO)
    for length, mix in (600, 0.3), (601, 0.4), (2_000, 1):
        module(torch.zeros(2, length), mix=mix, sample_rate=np.int64(48_000))
    key = module._layer, tuple(module._names), ("mix",), (("sample_rate", 48_000),)
    assert phaserjax.torch._program(*key).compiled._cache_size() == 1


def test_a_knob_out_of_range_is_refused_or_if_it_is_learned_warned_of(module):
    x = torch.tensor(X)
    for mix in 50.0, np.array([50.0, 1]), torch.tensor(50.0), torch.tensor([0.5, np.nan]):
        with pytest.raises(phaserjax.PhaserError, match="mix"):
            module(x, mix=mix)
    with pytest.raises(phaserjax.PhaserError, match="mix"):
        torch.vmap(lambda mix: module(x, mix=mix))(torch.tensor([0.5, 50.0]))
    with pytest.warns(phaserjax.PhaserWarning, match="clipped"):
        y = module(x, mix=torch.full((2,), 50.0, requires_grad=True))
    assert_close(phaserjax.render(TREMOLO, X, mix=1), y)


def test_it_works_under_compile_vmap_and_func():
    module, x = phaserjax.torch.Module(blocks.Gain(0.5)), torch.tensor(X)
    network = torch.nn.Sequential(module, torch.nn.Tanh())
    assert_close(np.tanh(X / 2), torch.compile(network, backend="eager")(x))
    assert_close(X / 2, torch.vmap(module)(x))
    assert_close(X / 2, torch.vmap(torch.func.grad(lambda x: module(x).square().sum()))(x))
    assert_close(X[::-1] / 2, torch.func.jvp(module, (x,), (x.flip(0),))[1])


def test_a_state_dict_brings_its_own_model_and_one_of_parameters_alone_still_loads():
    saved, restored = (phaserjax.torch.Module(k) for k in ("small-stone-colour", "small-stone"))
    restored.load_state_dict(saved.state_dict())
    assert_close(
        phaserjax.render(saved.to_model(), X[0]),
        torch.tensor(phaserjax.render(restored.to_model(), X[0])),
    )
    alone = {name: x + 0.1 for name, x in saved.state_dict().items() if name.startswith("values.")}
    restored.load_state_dict(alone)
    assert restored.to_model().phase == pytest.approx(saved.to_model().phase + 0.1)
    with pytest.raises(phaserjax.PhaserError, match="other parameters"):
        phaserjax.torch.Module("bf-2").load_state_dict(saved.state_dict())


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_worker_is_refused_even_for_a_shape_that_is_compiled(module):
    module(x := torch.tensor(X))
    if not (child := os.fork()):
        try:
            module(x)
        except phaserjax.PhaserError as error:
            os._exit(0 if "spawn" in str(error) else 1)
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
