"""The field's measures, against auraloss and closed forms."""

import jax
import numpy as np
import pytest

import phaserjax
from helpers import FS, guitar, noise, quick_jit, tone
from phaserjax import metrics

TARGET = guitar(0.5)
ESTIMATE = 0.8 * TARGET + 0.05 * noise(len(TARGET))


@pytest.mark.slow
def test_they_agree_with_auraloss():
    torch, auraloss = map(pytest.importorskip, ("torch", "auraloss"))
    pair = [torch.tensor(side)[None, None] for side in (ESTIMATE, TARGET)]
    filters = auraloss.perceptual.FIRFilter("hp", 0.85), auraloss.perceptual.FIRFilter("aw", fs=FS)
    emphasised, weighted = (auraloss.time.ESRLoss()(*own(*pair)).item() for own in filters)
    found = metrics.report(TARGET[None], ESTIMATE[None], FS)
    assert found == {
        "pre_emphasised_esr": pytest.approx(emphasised, rel=1e-3),
        "a_weighted_esr": pytest.approx(
            weighted, rel=0.25
        ),  # Its 101 taps only come near the curve.
        "multi_resolution_stft": pytest.approx(
            auraloss.freq.MultiResolutionSTFTLoss()(*pair).item(), rel=1e-4
        ),
        "mae": pytest.approx(torch.nn.functional.l1_loss(*pair).item()),
        "si_sdr_db": pytest.approx(-auraloss.time.SISDRLoss()(*pair).item(), abs=1e-3),
    }


@pytest.mark.parametrize(
    ("hz", "table_db"), [(100, -19.1), (500, -3.2), (2_000, 1.2), (10_000, -2.5)]
)
def test_the_a_weighting_is_that_of_the_standards_table(hz, table_db):
    target, error = (tone(own, FS) * np.hanning(FS) for own in (1_000, hz))
    decibels = 10 * np.log10(metrics.a_weighted_esr(target, target + error, FS))
    assert decibels == pytest.approx(table_db, abs=0.1)


@pytest.mark.parametrize(
    "measure",
    [
        metrics.pre_emphasised_esr,
        lambda a, b: metrics.a_weighted_esr(a, b, FS),
        metrics.multi_resolution_stft,
        metrics.mae,
        metrics.si_sdr,
    ],
)
def test_each_has_the_gradient_of_its_finite_difference(measure):
    target, error = noise(3_000), noise(3_000, 1)
    value, slope = quick_jit(jax.value_and_grad(lambda k: measure(target, target + k * error)))(0.5)
    low, here, high = (
        measure(target, target + k * error.astype(float)) for k in (0.49999, 0.5, 0.50001)
    )
    assert (value, slope) == pytest.approx((here, (high - low) / 2e-5), rel=0.02)


def test_channels_may_come_first_or_last():
    target, estimate = np.c_[TARGET, TARGET[::-1]], np.c_[ESTIMATE, TARGET]
    assert metrics.report(target.T, estimate.T, FS)["si_sdr_db"] == metrics.si_sdr(target, estimate)
    with pytest.raises(phaserjax.PhaserError, match="over 1024"):
        metrics.multi_resolution_stft(TARGET[:500], TARGET[:500])


def test_silence_has_the_least_si_sdr():
    assert metrics.si_sdr(noise(500), np.zeros(500)) == pytest.approx(-80)
    assert metrics.si_sdr(noise(500), np.ones(500)) == pytest.approx(-80)


@pytest.mark.slow
def test_the_mean_of_the_rows_esrs_is_auraloss_s():
    auraloss, torch = pytest.importorskip("auraloss"), pytest.importorskip("torch")
    target = noise(3_000).reshape(3, 1, -1) * np.float32([1, 3, 9])[:, None, None]
    estimate = target + noise(3_000, 1).reshape(target.shape)
    theirs = auraloss.time.ESRLoss(reduction="none")(*map(torch.tensor, (estimate, target)))
    np.testing.assert_allclose(metrics.esr_per_row(target, estimate), theirs, rtol=1e-4)
    assert metrics.esr(target, estimate) < theirs.mean() / 2
