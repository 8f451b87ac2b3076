"""The paper's model with four stages in eager PyTorch: the benchmark's peer.

It has the same savings as a careful port would: the input's spectra are computed once, only the
non-negative bins are used, and the overlap-add is four slices.
"""

import math

import numpy as np
import torch

_SEEDS_AT_ONCE = 64  # Each keeps tens of megabytes for its backward pass.


class PaperModel(torch.nn.Module):
    def __init__(self, dry: np.ndarray, length: int, dft_length: int) -> None:
        super().__init__()
        self.samples, self.length, self.dft_length = len(dry), length, dft_length
        hop = length // 4
        padded = torch.nn.functional.pad(torch.tensor(dry), (3 * hop, 3 * hop + -len(dry) % hop))
        window = torch.hann_window(length)
        spectra = torch.fft.rfft(padded.unfold(0, length, hop) * window, dft_length)
        angle = torch.linspace(0, math.pi, dft_length // 2 + 1)
        buffers = {
            "spectra": spectra,
            "window": window / 1.5,
            "angle": angle,
            "z1": torch.exp(-1j * angle),
        }
        for name, value in (buffers | {"frame": torch.arange(len(spectra))}).items():
            self.register_buffer(name, value)

        def parameter(value: object) -> torch.nn.Parameter:
            return torch.nn.Parameter(torch.tensor(value))

        self.z_a, self.z_b = parameter(0.7 + 0.01j), parameter(1 + 0j)
        self.g1, self.g2, self.phi = parameter(1.0), parameter(0.01), parameter(0.5)
        self.b, self.a = parameter([[1.0, 0.0, 0.0]] * 2), parameter([[0.0, 0.0]] * 2)
        hidden = [m for n in (1, 8, 8) for m in (torch.nn.Linear(n, 8), torch.nn.Tanh())]
        self.mlp = torch.nn.Sequential(*hidden, torch.nn.Linear(8, 1))

    def forward(self) -> torch.Tensor:
        lfo = (self.z_b * torch.exp(self.frame * torch.log(self.z_a))).real
        tangent, z1 = torch.tan(self.mlp(lfo[:, None])), self.z1
        p = (1 - tangent) / (1 + tangent)
        stage = (p - z1) / (1 - p * z1)
        cascade = stage.square().square()  # Several times faster than a complex power.
        h1, h2 = (
            (b[0] + (b[1] + b[2] * z1) * z1) / (1 + (a[0] + a[1] * z1) * z1)
            for b, a in zip(self.b, self.a)
        )
        loop = self.g2.abs() * torch.exp(-1j * self.angle * self.phi.relu()) * h2
        response = h1 * self.g1 + (h1 * h2) * cascade / (1 - loop * cascade)
        frames = torch.fft.irfft(response * self.spectra, self.dft_length)[:, : self.length]
        quarters = (frames * self.window).reshape(len(frames), 4, -1).unbind(1)
        return sum(q[3 - k : len(q) - k] for k, q in enumerate(quarters)).ravel()[: self.samples]


def stepper(model: PaperModel, wet: np.ndarray, seeds: int = 1):
    """A function that takes one Adam step on the ESR of each seed, on a GPU if there is one.
    Several seeds run side by side under `torch.vmap`."""
    device = "cuda" if torch.cuda.is_available() else "cpu"
    target, model = torch.tensor(wet).to(device), model.to(device)

    def loss(params: dict[str, torch.Tensor]) -> torch.Tensor:
        estimate = torch.func.functional_call(model, params)
        return (estimate - target).square().sum() / target.square().sum()

    def stacked(count: int) -> dict[str, torch.Tensor]:
        own = model.named_parameters()
        return {k: x.detach().expand(count, *x.shape).clone().requires_grad_() for k, x in own}

    groups, losses = [dict(model.named_parameters())], loss
    if seeds > 1:
        groups = [stacked(min(_SEEDS_AT_ONCE, seeds - i)) for i in range(0, seeds, _SEEDS_AT_ONCE)]
        losses = torch.vmap(loss)
    optimiser = torch.optim.Adam([x for group in groups for x in group.values()], 1e-3)

    def step() -> float:
        optimiser.zero_grad()
        for group in groups:
            (total := losses(group).sum()).backward()
        optimiser.step()
        return total.item()

    return step
