"""Every public module, and `stable()` on each kind of layer, under what torch's users do."""

import copy
import gc
import io
import pickle
import types
import warnings

import numpy as np
import pytest
import safetensors.torch
import torch
from oracles import close, simulated
from torch import nn
from torch.nn.utils import parametrize
from torch.optim import swa_utils
from torch.utils.checkpoint import checkpoint

import torchvarma as tv
from torchvarma.lightning import LitForecaster, LitSequenceModel, LitVARMA
from torchvarma.parametrizations import PACF, VQ, invertible, stable

X = torch.sin(torch.arange(2 * 12 * 4.0) ** 2 % 97).reshape(2, 12, 4)
MASK = torch.arange(32).reshape(2, 4, 4) % 3 > 0
ROW_MASK = MASK.flatten()[:8].reshape(2, 4)


class Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.empty(2, 4, 4))
        self.reset_parameters()

    def reset_parameters(self):
        nn.init.normal_(self.weight, std=0.1)

    def forward(self, x):
        return tv.functional.varma_filter(x, self.weight, None)


MODULES = {
    "VARMA": lambda: tv.VARMA(4, 1, 1, trend=1, seasonal=3),
    "VARMA without a mean": lambda: tv.VARMA(4, 0, 1, mean=False, covariance="diagonal"),
    "VARMA with inputs": lambda: tv.VARMA(4, 1, exog_dim=4, root="symmetric"),
    "VARMA seasonal": lambda: tv.VARMA(4, 1, 1, d=1, seasonal_order=(1, 1, 1, 2), seasonal=(3, 4)),
    "VARMA cointegrated": lambda: tv.VARMA(4, 2, 1, cointegration_rank=2),
    "VAR masked": lambda: tv.VAR(4, 2, ar_mask=MASK),
    "VAR cayley": lambda: tv.VAR(4, 1, parametrization="vq", chart="cayley"),
    "VARMA radial": lambda: tv.VARMA(4, 2, 1, parametrization="radial", ar_mask=MASK),
    "FactorVARMA": lambda: tv.FactorVARMA(4, 2, 1, 1, noise_lags=1),
    "FactorVARMA white": lambda: tv.FactorVARMA(4, 1, mean=False, parametrization="radial"),
    "stable radial": lambda: stable(nn.Linear(4, 4), method="radial", max_radius=0.9),
    "VARMAFilter radial": lambda: tv.nn.VARMAFilter(4, 2, 2, 1, method="radial"),
    "VARMAFilter": lambda: tv.nn.VARMAFilter(4, 2, 2, 1),
    "StateSpace": lambda: tv.nn.StateSpace(4),
    "StateSpace selective": lambda: tv.nn.StateSpace(4, selective=True),
    "StateSpace with wide heads": lambda: tv.nn.StateSpace(4, head_dim=2, selective=True),
    "StateSpaceBlock": lambda: tv.nn.StateSpaceBlock(4),
    "Stack": lambda: tv.nn.Stack([nn.Linear(4, 4), tv.nn.VARMAFilter(4, 2, 0, 1)]),
    "VARMAHead": lambda: tv.nn.VARMAHead(4, 4, 1, 1),
    "VARMALoss": lambda: tv.nn.VARMALoss(4, 1, 1),
    "VARMALoss with factors": lambda: tv.nn.VARMALoss(4, factors=2),
    "BlockForecaster": lambda: tv.nn.BlockForecaster(4, 12, 3, channels=4, dropout=0),
    "LitVARMA": lambda: LitVARMA(4, 1, 1),
    "LitSequenceModel": lambda: LitSequenceModel([{"type": "StateSpace", "channels": 4}]),
    "LitForecaster": lambda: LitForecaster({"channels": 4, "dropout": 0}, 4, 12, 3),
    "stable Linear": lambda: stable(nn.Linear(4, 4)),
    "stable Linear masked": lambda: stable(nn.Linear(4, 2), mask=ROW_MASK),
    "stable Linear cayley": lambda: stable(nn.Linear(4, 4), chart="cayley"),
    "invertible Conv1d": lambda: invertible(nn.Conv1d(4, 4, 2, groups=2), method="pacf"),
    "stable RNN": lambda: stable(nn.RNN(4, 3, num_layers=2, batch_first=True)),
    "stable GRU": lambda: stable(nn.GRU(4, 3, batch_first=True)),
    "stable LSTM": lambda: stable(nn.LSTM(4, 3, batch_first=True, bidirectional=True)),
    "stable GRUCell": lambda: stable(nn.GRUCell(4, 3)),
    "stable own": lambda: stable(Own()),
}

pytestmark = pytest.mark.filterwarnings("ignore::torchvarma.StabilityWarning")


def run(module, x=X):
    if isinstance(module, tv.nn.VARMAHead):
        return module(x[:, 0]).log_prob(x)
    if isinstance(module, tv.nn.VARMALoss):
        return module(x, x.flip(1))
    if isinstance(module, LitForecaster):
        return module(x).log_prob(x[:, :3])
    if getattr(module, "exog_dim", 0):
        return module(x, exog=x.flip(1))
    x = x.mT if isinstance(module, nn.Conv1d) else x[:, 0] if isinstance(module, nn.GRUCell) else x
    found = module(x)
    return found[0] if isinstance(found, tuple) else found


def shake(module):
    for parameter in module.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return module


@pytest.fixture(params=MODULES)
def make(request):
    return MODULES[request.param]


@pytest.fixture
def module(make):
    """With weights away from their start, and with a forward and a backward pass behind it."""
    module = shake(make())
    run(module).sum().backward()
    module.zero_grad()
    return module


def gradients(value, module):
    return torch.autograd.grad(value.sum(), [p for p in module.parameters() if p.numel()])


def test_every_public_module_is_covered():
    covered = {parametrize.type_before_parametrizations(make()) for make in MODULES.values()}
    covered |= {
        PACF,
        VQ,
        tv.parametrizations.Radial,
        tv.nn.ExactNLLLoss,
    }  # within the above; and one with no weights
    for package in (tv, tv.nn, tv.parametrizations, tv.lightning):
        for value in (getattr(package, name) for name in package.__all__):
            assert value in covered or not (
                isinstance(value, type) and issubclass(value, nn.Module)
            )


def through_torch_save(module):
    buffer = io.BytesIO()
    torch.save(module, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), through_torch_save]
)
def test_a_copy_is_equal_and_independent(module, duplicate):
    expected = run(module)
    twin = duplicate(duplicate(module))
    assert torch.equal(run(twin), expected)
    for ours, theirs in zip(gradients(run(twin), twin), gradients(expected, module), strict=True):
        assert torch.equal(ours, theirs)
    shaken = run(shake(twin))
    for part in list(twin.modules()):
        for name in list(getattr(part, "parametrizations", ())):
            parametrize.remove_parametrizations(part, name)
    close(run(twin), shaken, 1e-4)
    assert not torch.equal(shaken, expected) and torch.equal(run(module), expected)


@pytest.mark.parametrize("use_buffers", [False, True])
@pytest.mark.parametrize("rule", [None, swa_utils.get_ema_multi_avg_fn(0.5)])
def test_weight_averaging(module, use_buffers, rule):
    averaged = swa_utils.AveragedModel(module, multi_avg_fn=rule, use_buffers=use_buffers)
    other = shake(copy.deepcopy(module))
    for each in (module, other):
        averaged.update_parameters(each)
    for mine, theirs in zip(other.parameters(), module.parameters(), strict=True):
        mine.data = (mine + theirs) / 2
    close(run(averaged.module), run(other), 1e-4)


@pytest.mark.parametrize("assign", [False, True])
def test_loading_into_a_module_built_on_meta(make, module, assign):
    with torch.device("meta"):
        twin = make()
    if not assign:
        spoil(twin.to_empty(device="cpu"))
    twin.load_state_dict(module.state_dict(), assign=assign)
    assert torch.equal(run(twin), run(module))


def spoil(module):
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.data.fill_(torch.nan if tensor.is_floating_point() else 0)
    return module


def test_initialising_a_module_built_on_meta(make):
    with torch.device("meta"):
        twin = make()
    spoil(twin.to_empty(device="cpu"))
    owner = twin if hasattr(twin, "reset_parameters") else next(twin.children())
    owner.reset_parameters()
    assert run(twin).isfinite().all()
    fresh = make()
    if isinstance(twin, tv.VARMA | tv.FactorVARMA):
        close(run(twin), run(fresh), 1e-6)
    for (name, ours), theirs in zip(twin.named_buffers(), fresh.buffers(), strict=True):
        assert name.endswith(("delta", "rotation_scale")) or torch.equal(ours, theirs)


@pytest.mark.parametrize("order", [list, reversed], ids=["parents first", "children first"])
def test_filling_part_by_part_as_sharded_training_does(make, order):
    with torch.device("meta"):
        twin = make()
    for part in order(list(twin.modules())):
        if [*part.parameters(recurse=False), *part.buffers(recurse=False)]:
            part.to_empty(device="cpu", recurse=False)
            for tensor in (*part.parameters(recurse=False), *part.buffers(recurse=False)):
                tensor.data.fill_(torch.nan)
            part.reset_parameters()
    assert all(tensor.isfinite().all() for tensor in twin.state_dict().values())
    assert run(twin).isfinite().all()
    if isinstance(twin, tv.VARMA | tv.FactorVARMA):
        close(run(twin), run(make()), 1e-6)


def test_resetting_every_submodule_keeps_a_small_start():
    head, network = tv.nn.VARMAHead(16, 2, 1), tv.nn.BlockForecaster(2, 24, 4, future_inputs=1)
    for part in shake(nn.ModuleList([head, network])).modules():
        getattr(part, "reset_parameters", lambda: None)()
    assert tv.functional.spectral_radius(head(torch.randn(200, 16)).ar).median() < 0.15
    assert not network(torch.randn(3, 24, 3), torch.randn(3, 4, 1)).any()


@pytest.mark.parametrize(
    "name",
    ["VARMA", "VARMA cointegrated", "FactorVARMA", "VARMAFilter", "StateSpace", "stable Linear"],
)
def test_an_ensemble_stacks(name):
    members = [shake(MODULES[name]()) for _ in range(3)]
    base = copy.deepcopy(members[0]).to("meta")

    def output(*state):
        return run(lambda x: torch.func.functional_call(base, state, (x,)))

    stacked = torch.vmap(output)(*torch.func.stack_module_state(members))
    close(stacked, torch.stack([run(member) for member in members]), 1e-4)


def test_a_further_parametrization_of_one_module_leaves_the_others():
    first, second = (tv.nn.VARMAFilter(4, 2, 1, 1) for _ in range(2))
    expected = run(second)
    raw = first.numerator.detach().clone()
    parametrize.register_parametrization(first, "numerator", nn.Tanh())
    assert torch.equal(first.numerator, raw.tanh()) and torch.equal(run(second), expected)


def test_a_block_takes_a_layer_that_knows_no_lengths():
    class Echo(nn.Module):
        channels = 4

        def forward(self, x, state=None):
            return x, state

    block = tv.nn.StateSpaceBlock(4)
    block.state_space = Echo()
    close(block(X)[0], X + block.mixer(block.norm(X)))


def test_safetensors(make, module):
    twin = make()
    twin.load_state_dict(safetensors.torch.load(safetensors.torch.save(module.state_dict())))
    assert torch.equal(run(twin), run(module))


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(module, reentrant):
    expected = gradients(run(module), module)
    x = X.clone().requires_grad_()
    checkpoint(run, module, x, use_reentrant=reentrant).sum().backward()
    for parameter, grad in zip(
        (p for p in module.parameters() if p.numel()), expected, strict=True
    ):
        close(parameter.grad, grad, 1e-5)


def replicate(module):
    """What `nn.DataParallel` does for each device, which torch refuses to do on CPU."""
    replica = module._replicate_for_data_parallel()
    for name, child in module._modules.items():
        setattr(replica, name, None if child is None else replicate(child))
    for name, parameter in module._parameters.items():
        if parameter is None:
            replica._parameters[name] = None
        else:
            setattr(replica, name, parameter.clone())
    for name, buffer in module._buffers.items():
        if buffer is not None:
            setattr(replica, name, buffer.clone())
    return replica


def test_replicas(module):
    expected, found = run(module), run(replicate(module))
    assert torch.equal(found, expected)
    for ours, theirs in zip(gradients(found, module), gradients(expected, module), strict=True):
        close(ours, theirs, 1e-5)
    if hasattr(module, "step"):
        with torch.no_grad():
            module.step(X[:, 0])
            shake(module)
            close(replicate(module).step(X[:, 0])[0], run(module)[:, 0], 1e-5)


@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-4), (torch.float16, 0.02), (torch.bfloat16, 0.1)]
)
def test_casts(module, dtype, tolerance):
    expected = run(module)
    found = run(module.to(dtype), X.to(dtype))
    gives_a_likelihood = isinstance(module, tv.nn.VARMAHead | tv.nn.VARMALoss | LitForecaster)
    assert found.dtype == dtype or gives_a_likelihood
    close(found.float(), expected, tolerance)
    assert all(grad.isfinite().all() for grad in gradients(found.float().mean(), module))
    close(run(module.float()), expected, tolerance)


def test_another_default_device(module):
    expected = run(module)
    with torch.device("meta"):
        assert torch.equal(run(copy.deepcopy(module)), expected)


def test_fitting_cpu_data_under_another_default_device():
    _, y = simulated(2, 1, 1, 80)
    frame = tv.data.load_macro()[["unemp", "tbilrate"]].diff()[1:]
    mask = MASK[:1, :2, :2].numpy()

    def work():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = tv.fit(frame, 1, seasonal=4, restrict_ar=mask, transform="diff")
            posterior = tv.sample_posterior(y, 1, sampler="metropolis", draws=8, warmup=8, seed=0)
            result.summary()
            return [
                result.forecast(2).mean,
                result.backtest(start=198).errors,
                result.irf_bands(2, draws=5, seed=0).lower,
                result.test_granger("unemp").pvalue,
                tv.fit([y[:60].numpy(), y.numpy()], 1, 1, penalty=1.0).stderr.ar,
                tv.select_order(y, 1).best.smooth().mean,
                tv.estimation.least_squares(y, 1, mask).ar,
                posterior.forecast(2).mean,
            ]

    expected = work()
    with torch.device("meta"):
        found = work()
    for ours, theirs in zip(found, expected, strict=True):
        close(ours.nan_to_num(0), theirs.nan_to_num(0))


@pytest.mark.parametrize("head_dim", [None, 2])
def test_kernels_keep_nothing_that_autograd_cannot_free(head_dim):
    layer = tv.nn.StateSpace(8, head_dim=head_dim, selective=True)
    x = torch.randn(2, 503, 8, requires_grad=True)

    def held():
        """Tensors and arrays with a row for each step that the graph's Python nodes refer to."""
        found, seen, waiting = 0, set(), [loss.grad_fn]
        while waiting:
            each = waiting.pop()
            if each is None or id(each) in seen or isinstance(each, type | types.ModuleType):
                continue
            seen.add(id(each))
            if isinstance(each, torch.Tensor | np.ndarray):
                found += 503 in each.shape
            elif hasattr(each, "next_functions"):
                nodes.append(each)
                waiting += [node for node, _ in each.next_functions] + list(
                    getattr(each, "__dict__", {}).values()
                )
            elif isinstance(each, types.FunctionType):
                waiting += [cell.cell_contents for cell in each.__closure__ or ()]
            else:
                waiting += gc.get_referents(each)
        return found

    nodes = []
    loss = layer(x)[0].sum()
    assert held() == 0 and any("Fused" in type(node).__name__ for node in nodes)
