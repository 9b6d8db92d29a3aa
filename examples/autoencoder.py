"""A sequential autoencoder whose prior is a `LatentProcess`, with a stable or a free transition.

The data is a film of a spot that swings along a line of pixels. The encoder turns each frame into
noisy observations of the states, each with a scale of its own. The process then gives the exact
posterior of the states, and the decoder draws frames from its draws (Johnson et al. 2016).
"""

import math
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import pytorch_lightning as pl
import torch
import yaml
from torch import Tensor, nn
from torch.distributions import Normal

import torchvarma as tv
from torchvarma.distributions import LatentProcess, Start
from torchvarma.lightning import LitSequenceModel, SeriesDataModule

CONFIG = Path(__file__).parents[1] / "configs" / "autoencoder.yaml"
FIRST_FRAMES = 6
"""A free transition has no stationary law, so a model from rest reads its first state here."""
MODELS = (("vq", "stationary"), ("radial", "rest"), ("free", "rest"))
HIDDEN = slice(12, 34)
SEEDS = range(3)
GIVEN = 40
GAP = slice(GIVEN, GIVEN + 60)
ROLLOUT = 20_000


def write_film(path: Path, pixels: int, rows: int = 10_000) -> None:
    """The spot's place is an AR(2), which swings every 20 frames and remembers 500."""
    torch.manual_seed(0)
    ar = torch.tensor([2 * 0.998 * math.cos(math.pi / 10), -(0.998**2)]).reshape(2, 1, 1)
    place = tv.functional.simulate(ar, None, torch.eye(1), rows)
    distance = place / place.std() - torch.linspace(-3.5, 3.5, pixels)
    frames = (-distance.square() / 0.7).exp() + 0.05 * torch.randn(rows, pixels)
    pd.DataFrame(frames.numpy()).add_prefix("pixel").to_csv(path, index=False)


def _network(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.GELU(), nn.Linear(64, outputs))


class Autoencoder(nn.Module):
    def __init__(self, pixels: int, states: int, transition: str, start: Start) -> None:
        super().__init__()
        self.start = start
        self.encoder = _network(pixels, 2 * states)
        self.first_state = nn.Linear(FIRST_FRAMES * states, states)
        self.decoder = _network(states, pixels)
        self.transition = nn.Linear(states, states, bias=False)
        nn.init.eye_(self.transition.weight).data.mul_(0.9)
        if transition != "free":
            tv.parametrizations.stable(self.transition, method=transition)
        self.log_shock = nn.Parameter(torch.full((states,), -2.0))
        self.log_pixel_noise = nn.Parameter(torch.tensor(-2.0))

    def _from_first_state(self, values: Tensor) -> Tensor:
        weight = self.transition.weight
        path = [self.first_state(values[..., :FIRST_FRAMES, :].flatten(-2))]
        for _ in range(values.shape[-2] - 1):
            path.append(path[-1] @ weight.T)
        return torch.stack(path, -2)

    def observe(self, frames: Tensor) -> tuple[LatentProcess, Tensor]:
        """The law of the encoder's observations, and their values. A frame of NaN is missing."""
        values, raw_scales = self.encoder(frames.nan_to_num(0)).chunk(2, -1)
        weight = self.transition.weight
        law = LatentProcess(
            weight[None],
            None,
            self.log_shock.exp().square().diag(),
            loadings=torch.eye(len(weight)).to(weight),
            noise_scale=nn.functional.softplus(raw_scales) + 1e-3,
            steps=frames.shape[-2],
            mean=self._from_first_state(values) if self.start == "rest" else None,
            start=self.start,
            validate_args=False,  # the free transition may be unstable
        )
        return law, values.masked_fill(frames[..., :1].isnan(), torch.nan)

    def negative_elbo(self, frames: Tensor) -> Tensor:
        """For each pixel. The posterior is the prior times the observations' density, over the
        evidence. So its KL divergence from the prior is that density's mean log, less `log_prob`.

        The encoder is not shown the `HIDDEN` frames, so the dynamics must carry the state there.
        """
        shown = frames.clone()
        shown[..., HIDDEN, :] = torch.nan
        law, values = self.observe(shown)
        posterior = law.posterior(values)
        fit = Normal(self.decoder(law.mean + posterior.rsample()), self.log_pixel_noise.exp())
        at_mean = Normal(law.mean + posterior.mean, law.noise_scale).log_prob(values.nan_to_num(0))
        expected = at_mean - posterior.variance / (2 * law.noise_scale.square())
        divergence = expected[~values.isnan()].sum() - law.log_prob(values).sum()
        return (divergence - fit.log_prob(frames).sum()) / frames.numel()

    @torch.no_grad()
    def fill(self, frames: Tensor) -> Tensor:
        law, values = self.observe(frames)
        return self.decoder(law.mean + law.posterior(values).mean)

    @torch.no_grad()
    def roll_out(self, frames: Tensor, steps: int) -> Tensor:
        """One random path of frames after these."""
        law, values = self.observe(frames)
        states = [(law.mean + law.posterior(values).sample())[..., -1, :]]
        weight = self.transition.weight
        for _ in range(steps):
            states.append(
                states[-1] @ weight.T + self.log_shock.exp() * torch.randn_like(states[0])
            )
        return self.decoder(torch.stack(states[1:], -2))


class LitAutoencoder(LitSequenceModel):
    def __init__(
        self, pixels: int, states: int, transition: str, start: Start, lr: float, decay_steps: int
    ) -> None:
        super().__init__(
            Autoencoder(pixels, states, transition, start), lr=lr, decay_steps=decay_steps
        )

    def training_step(self, batch: Any, batch_idx: int = 0) -> Tensor:
        return self.network.negative_elbo(batch["y"].to(self.dtype))

    def test_step(self, batch: Any, batch_idx: int = 0, dataloader_idx: int = 0) -> None:
        windows = batch["y"][0].unfold(0, GIVEN, GIVEN).mT
        self.log("test_loss", self.network.negative_elbo(windows.to(self.dtype)), batch_size=1)


def run(
    config: dict[str, Any], transition: str, start: Start, seed: int
) -> tuple[list[float], list[Tensor]]:
    """The radius, and the error in a gap and the brightest pixel of a rollout; and the films."""
    pl.seed_everything(seed, verbose=False)
    module = LitAutoencoder(
        **config["model"]["init_args"] | {"transition": transition, "start": start}
    )
    data = SeriesDataModule(**config["data"], seed=seed)
    quiet = ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary")
    pl.Trainer(**config["trainer"], **dict.fromkeys(quiet, False)).fit(module, data)

    network = module.network
    film = next(iter(data.test_dataloader()))["y"][0].float()
    clips = film.unfold(0, GAP.stop + GIVEN, GIVEN).mT
    cut = clips.clone()
    cut[:, GAP] = torch.nan
    filled = network.fill(cut)
    error = (filled - clips)[:, GAP].square().mean() / film.var(0).mean()
    rollouts = network.roll_out(clips[:, :GIVEN], ROLLOUT)
    radius = tv.functional.spectral_radius(network.transition.weight.detach())
    brightest = rollouts[:, -100:].abs().amax((1, 2)).median()
    return [float(radius), float(error), float(brightest)], [clips[0], filled[0], rollouts[0]]


def main() -> None:
    torch.set_num_threads(1)  # the matrices are tiny
    config = yaml.safe_load(CONFIG.read_text())
    Path("outputs").mkdir(exist_ok=True)
    write_film(Path(config["data"]["data"]), config["model"]["init_args"]["pixels"])
    print("| transition | start | seed | radius | error in the gap | brightest pixel at the end |")
    print("|---|---|---|---|---|---|")
    figure, axes = plt.subplots(4, 2, figsize=(10, 5.4), layout="constrained")
    for row, (transition, start) in enumerate(MODELS, 1):
        runs = [run(config, transition, start, seed) for seed in SEEDS]
        for seed, ((radius, error, brightest), _) in zip(SEEDS, runs, strict=True):
            cells = f"{seed} | {radius:.5f} | {error:.2f} | {brightest:.3g}"
            print(f"| {transition} | {start} | {cells} |", flush=True)
        truth, filled, rollout = max(runs, key=lambda run: run[0][0])[1]  # the largest radius
        panels = {
            (0, 0): (truth, "the film; the frames between the lines are hidden"),
            (row, 0): (filled, f"{transition}, start={start}: filled in"),
            (row, 1): (rollout[-200:], f"the last 200 of {ROLLOUT} further frames"),
        }
        for place, (frames, title) in panels.items():
            axes[place].imshow(frames.T, aspect="auto", vmin=0, vmax=1, cmap="magma")
            axes[place].set_title(title, fontsize=10)
    for ax in axes[:, 0]:
        ax.vlines([GAP.start, GAP.stop], *ax.get_ylim(), color="c")
    axes[0, 1].remove()
    figure.savefig("outputs/autoencoder.png", dpi=90)


if __name__ == "__main__":
    main()
