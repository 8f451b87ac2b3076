"""Every entry point takes the same array-likes, and reads them as the same audio."""

import array

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phaserjax
from phaserjax.arrays import as_audio

X = np.array([0.5, -0.25, 0.125, 0.0], np.float32)  # Exact in every type below.


class Wrapped:
    """Like a pandas series of an extension type: its `dtype` is not NumPy's."""

    dtype = "float"

    def __array__(self, dtype=None, copy=None):
        return X


def check_reads_as_x(values):
    np.testing.assert_array_equal(as_audio(values, "It"), X)
    assert phaserjax.esr(values, X / 2) == 0.25 and phaserjax.esr(2 * X, values) == 0.25


@pytest.mark.parametrize(
    "make",
    [
        Wrapped,
        X.tolist,
        lambda: array.array("f", X),
        lambda: (X * 2**15).astype(np.int16),
        lambda: jnp.asarray(X, jnp.bfloat16),
    ],
)
def test_array_likes(make):
    check_reads_as_x(make())


def test_plain_integers_are_pcm_as_audio_and_numbers_in_an_esr():
    np.testing.assert_array_equal(as_audio((X * 2**15).astype(int).tolist(), "It"), X)
    assert phaserjax.esr([2, -2], [1.0, -1.0]) == 0.25


@pytest.mark.slow
def test_torch_tensors():
    torch = pytest.importorskip("torch")
    plain = torch.tensor(X)
    learned = plain.clone().requires_grad_()
    pcm = (plain * 2**15).short()
    for tensor in (plain, learned, learned.bfloat16(), plain.half(), plain.double(), pcm):
        check_reads_as_x(tensor)
    np.testing.assert_array_equal(as_audio([learned, -learned], "It"), [X, -X])
    model = phaserjax.load("small-stone")
    with pytest.warns(phaserjax.PhaserWarning, match="gradient stops here"):
        played = phaserjax.render(model, learned)
    np.testing.assert_array_equal(played, phaserjax.render(model, X))


@pytest.mark.parametrize("shape", [(-1, 1), (1, -1)])
def test_mono_is_scored_in_any_layout(shape):
    assert phaserjax.esr(X.reshape(shape), X / 2) == 0.25
    assert phaserjax.esr(X, X.reshape(shape) / 2) == 0.25
    assert jax.jit(lambda y: phaserjax.esr(X, y))(X.reshape(shape) / 2) == 0.25


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        ("wet.wav", "not audio"),
        ([[1.0], [1.0, 2.0]], "not audio"),
        (X + 1j, "not audio"),
        (X[:3], "same length"),
        (X.reshape(2, 2), "same length"),
    ],
)
def test_what_cannot_be_scored_is_explained(estimate, message):
    with pytest.raises(phaserjax.PhaserError, match=message):
        phaserjax.esr(X, estimate)
