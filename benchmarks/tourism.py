"""configs/tourism.yaml beside independent errors and a diagonal VAR, for sums over the series.

The baselines are the same model with its loadings, and then its noise lags too, held at zero. All
three share one network. With `--validation` it scores the validation rows, for each choice.
Otherwise those rows are trained on too.
"""

import argparse
import copy
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
import yaml
from common import sample_crps
from torch import Tensor

from torchvarma.lightning import LitForecaster, SeriesDataModule
from torchvarma.nn import VARMALoss

CONFIG = yaml.safe_load((Path(__file__).parents[1] / "configs" / "tourism.yaml").read_text())
QUIET = ("logger", "enable_progress_bar", "enable_model_summary", "enable_checkpointing")
PATHS = 1000


def trained(data: SeriesDataModule, seed: int, **changes: Any) -> LitForecaster:
    pl.seed_everything(seed, verbose=False)
    module = LitForecaster(**CONFIG["model"]["init_args"] | changes)
    trainer = pl.Trainer(**CONFIG["trainer"] | dict.fromkeys(QUIET, False), limit_val_batches=0)
    trainer.fit(module, data)
    return module.eval()


def without(module: LitForecaster, data: SeriesDataModule, *names: str) -> LitForecaster:
    """The same network, with errors that lack these parts, at their maximum likelihood."""
    with torch.no_grad():
        windows = [module._of_batch(batch) for batch in data.train_dataloader()]
        parts = [(*module._predict(window), window.y) for window in windows]
    prediction, spread, y = map(torch.cat, zip(*parts, strict=True))
    loss = VARMALoss(y.shape[-1], 0, factors=1, dtype=y.dtype)
    for name in names:
        loss.model.parametrizations[name].original.requires_grad_(False).zero_()
    free = [weight for weight in loss.parameters() if weight.requires_grad]
    optimizer = torch.optim.LBFGS(free, max_iter=60, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss(prediction, y, scale=spread) * y.shape[-1]
        value.backward()
        return value

    optimizer.step(closure)
    other = copy.deepcopy(module)
    other.errors = loss.eval()
    return other


@torch.no_grad()
def scores(module: LitForecaster, loader: Any, names: list[str]) -> str:
    """The negative log-likelihood of a cell; and the CRPS and 90% coverage at each level."""
    past, y = (torch.cat([batch[key] for batch in loader]) for key in ("past", "y"))
    law = module(past)
    paths = torch.cat([law.sample((PATHS // 10,)).float() for _ in range(10)])
    states = sorted({name[0] for name in names})
    by_state = torch.tensor([[name[0] == state for state in states] for name in names]).float()
    levels = (lambda x: x, lambda x: x @ by_state, lambda x: x.sum(-1))
    cells = [f"{-law.log_prob(y).sum() / y.numel():.3f}"]
    for total in (*levels, lambda x: x.sum(-2) @ by_state, lambda x: x.sum((-2, -1))):
        draws, truth = total(paths).sort(0).values, total(y.float())
        covered = (draws[PATHS // 20] <= truth) & (truth <= draws[-PATHS // 20])
        cells.append(f"{sample_crps(draws, truth).mean():,.1f}, {covered.float().mean():.0%}")
    return " | ".join(cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--validation", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    data = SeriesDataModule(**CONFIG["data"] | ({} if options.validation else {"validation": 0}))
    module = trained(data, options.seed)
    models = {
        "independent": without(module, data, "loadings", "noise_ar"),
        "a diagonal VAR": without(module, data, "loadings"),
        f"`factors={module.hparams['factors']}`": module,
    }
    if options.validation:
        choices = [{"factors": k} for k in (2, 4, 8)] + [{"errors": [2, 0]}]
        choices += [{"momentum": None}, {"loss": "likelihood"}, {"loss": "huber"}]
        models |= {str(x): trained(data, options.seed, **x) for x in choices}
    loader = data.val_dataloader() if options.validation else data.test_dataloader()
    print("| errors | NLL | a series | a state | the nation | a state's year | the nation's year |")
    print("|---" * 7 + "|")
    for name, model in models.items():
        print(f"| {name} | {scores(model, loader, data._names['y'])} |", flush=True)


if __name__ == "__main__":
    main()
