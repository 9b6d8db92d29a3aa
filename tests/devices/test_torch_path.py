"""The torch path's fitness for a GPU, checked without one, and on CUDA where there is one."""

import contextlib

import pytest
import torch
from oracles import close, random_model, simulated
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.func import functional_call
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

import torchvarma as tv
from torchvarma import functional as F
from torchvarma._systems import kalman
from torchvarma.parametrizations import PACF, VQ

WAITS = {
    "_local_scalar_dense",
    "nonzero",
    "_linalg_check_errors",
    "_linalg_eigh",
    "linalg_eig",
    "_linalg_eigvals",
    "_linalg_svd",
    "equal",
}

MODULES = {
    "pacf": (lambda: tv.VARMA(4, 2, 1), {}),
    "symmetric": (lambda: tv.VARMA(4, 1, root="symmetric"), {}),
    "vq": (lambda: tv.VARMA(4, 1, 2, parametrization="vq", trend=1, seasonal=3), {}),
    "radial": (lambda: tv.VARMA(4, 1, 1, parametrization="radial"), {}),
    "cayley": (lambda: tv.VAR(4, 1, parametrization="vq", chart="cayley"), {}),
    "masked": (lambda: tv.VAR(4, 1, ar_mask=torch.ones(1, 4, 4, dtype=torch.bool)), {}),
    "conditional": (lambda: tv.VARMA(4, 1, 1), {"method": "conditional"}),
    "missing": (lambda: tv.VARMA(4, 1, 1), {"missing": True}),
    "filter": (lambda: tv.nn.VARMAFilter(4, 2, 2, 2), {}),
    "block": (lambda: tv.nn.StateSpaceBlock(4), {}),
    "selective": (lambda: tv.nn.StateSpace(4, selective=True), {}),
    "wide selective": (lambda: tv.nn.StateSpace(4, head_dim=2, selective=True), {}),
    "head": (lambda: tv.nn.VARMAHead(4, 4, 1, 1), {}),
}


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.numbers = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.names.append(function.overloadpacket.__name__)
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.numbers += result.numel()
        return result


def training_step(name, module, parameters, y, lengths=None):
    if name == "head":
        loss = functional_call(module, parameters, y[:, 0]).log_prob(y, lengths=lengths)
    else:
        extra = {"lengths": lengths} if isinstance(module, tv.VARMA) else {}
        loss = functional_call(module, parameters, y, MODULES[name][1] | extra)[0]
    wanted = [p for p in parameters.values() if p.requires_grad]
    return loss.sum(), *torch.autograd.grad(loss.sum(), wanted)


class PeakMemory(TorchDispatchMode):
    """The most bytes that the operations' results hold at once."""

    def __init__(self):
        super().__init__()
        self.live = {}
        self.peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.live = {key: size for key, size in self.live.items() if not key.expired()}
        for tensor in result if isinstance(result, tuple | list) else [result]:
            if isinstance(tensor, torch.Tensor):
                storage = tensor.untyped_storage()
                self.live[StorageWeakRef(storage)] = storage.nbytes()
        self.peak = max(self.peak, sum(self.live.values()))
        return result


def state_of(module):
    return dict([*module.named_parameters(), *module.named_buffers()])


@pytest.mark.parametrize("name", MODULES)
def test_no_host_wait_and_no_stray_cpu_tensor(name):
    module = MODULES[name][0]()
    with FakeTensorMode(), Recorder() as recorder:
        parameters = {
            key: torch.empty(x.shape, dtype=x.dtype, device="meta", requires_grad=x.requires_grad)
            for key, x in state_of(module).items()
        }
        y, lengths = (
            torch.empty(2, 50, 4, device="meta"),
            torch.empty(2, dtype=torch.long, device="meta"),
        )
        outputs = training_step(name, module, parameters, y, lengths)
    assert all(x.device.type == "meta" for x in outputs)
    assert not WAITS & set(recorder.names)


@pytest.mark.parametrize("name", ["pacf", "conditional", "missing", "filter", "block", "selective"])
def test_operations_grow_as_log_t_and_work_as_t(name):
    module, counts, numbers = MODULES[name][0]().to("meta"), [], []
    for steps in (2**10, 2**13, 2**16):
        with Recorder() as recorder:
            training_step(name, module, state_of(module), torch.empty(1, steps, 4, device="meta"))
        counts.append(len(recorder.names))
        numbers.append(recorder.numbers)
    assert counts[2] - counts[1] <= 1.1 * (counts[1] - counts[0]) < counts[0]
    assert numbers[2] < 8.2 * numbers[1]


@pytest.mark.parametrize("head_dim", [None, 4])
def test_a_selective_layer_peaks_under_100_times_its_input(head_dim):
    layer = tv.nn.StateSpace(512, head_dim=head_dim, selective=True).to("meta")
    x = torch.empty(8, 4096, 512, device="meta", requires_grad=True)
    with PeakMemory() as memory:
        layer(x)[0].sum().backward()
    assert memory.peak <= 100 * x.nbytes


def test_a_likelihood_with_gaps_needs_the_memory_of_one_piece(monkeypatch):
    monkeypatch.setattr(kalman, "_PIECE", 32 * 8 * 32**2)
    model = tv.VARMA(8, 4, 1).to("meta")
    with PeakMemory() as memory:
        model(torch.empty(32, 32, 8, device="meta"), missing=True).sum().backward()
    assert memory.peak < 48 * 8 * kalman._PIECE


@pytest.mark.parametrize("missing", [False, True])
def test_function_transforms_give_the_eager_values(missing):
    (ar, ma, cov, _), y = simulated(2, 2, 1, 40, batch=(3,))
    y[0, 3, 1] = torch.nan if missing else 0

    def loss(raw, y):
        return F.log_likelihood(y, VQ()(raw), -PACF()(raw[:1]), cov)

    raw = ar.clone().requires_grad_()
    each = torch.stack([torch.autograd.grad(loss(raw, series), raw)[0] for series in y])
    close(torch.vmap(loss, (None, 0))(raw, y), loss(raw, y))
    close(torch.vmap(torch.func.grad(loss), (None, 0))(raw, y), each)
    close(
        torch.func.jvp(lambda x: loss(x, y[0]), (ar,), (ma.expand_as(ar).clone(),))[1],
        (each[0] * ma).sum(),
    )
    close(
        torch.func.hessian(loss)(ar, y[0]),
        torch.autograd.functional.hessian(lambda x: loss(x, y[0]), ar),
        1e-8,
    )
    with pytest.raises(ValueError, match="ar is not stable"):
        torch.vmap(lambda a: F.log_likelihood(y[0], a, ma, cov))(torch.stack([ar, 3 * ar]))


def test_a_compiled_model_gives_the_eager_values_and_still_checks():
    model = tv.VARMA.from_coefficients(*random_model(2, 2, 1))
    torch.compiler.reset()
    compiled, y = torch.compile(model, fullgraph=True, backend="aot_eager"), model.sample(50)
    for ours, eager in zip(
        *(torch.autograd.grad(f(y), list(model.parameters())) for f in (compiled, model)),
        strict=True,
    ):
        close(ours, eager, 1e-8)
    with pytest.raises(RuntimeError, match="missing=True"):
        compiled(y * torch.nan)


@pytest.mark.parametrize(
    "build", [lambda: tv.nn.VARMALoss(2), lambda: tv.VARMA(2, 1, 1), lambda: tv.VAR(2, 1, d=1)]
)
def test_one_graph_serves_every_length(build):
    module, graphs = build(), []
    torch.compiler.reset()
    backend = lambda graph, inputs: graphs.append(graph) or graph  # noqa: E731
    compiled = torch.compile(module, dynamic=True, fullgraph=True, backend=backend)
    for steps in (20, 21, 22, 40):
        inputs = [torch.randn(3, steps, 2) for _ in range(1 + isinstance(module, tv.nn.VARMALoss))]
        close(compiled(*inputs), module(*inputs), 1e-5)
    assert len(graphs) == 1


def test_autocast_does_not_touch_the_likelihood():
    model = tv.VARMA.from_coefficients(*random_model(2, 1, 1, ar_radius=0.999)).float()
    y = model.sample(100)
    with torch.autocast("cpu", torch.bfloat16):
        inside = model(y)
    assert inside == model(y)


@contextlib.contextmanager
def host_waits_raise():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@needs_cuda
@pytest.mark.parametrize("name", MODULES)
def test_cuda_matches_cpu_without_waiting(name):
    module, y = MODULES[name][0]().double(), torch.randn(2, 200, 4, dtype=torch.float64)
    for parameter in module.parameters():
        parameter.data += 0.2 * torch.randn_like(parameter)
    expected = training_step(name, module, state_of(module), y)
    module, y = module.cuda(), y.cuda()
    with host_waits_raise():
        found = training_step(name, module, state_of(module), y)
    for ours, theirs in zip(found, expected, strict=True):
        close(ours, theirs, 1e-7)


@needs_cuda
def test_cuda_fit():
    _, y = simulated(2, 1, 1, 300)
    on_gpu, on_cpu = tv.fit(y.cuda(), 1, 1), tv.fit(y, 1, 1)
    assert on_gpu.forecast(2).mean.is_cuda
    close(on_gpu.log_likelihood, on_cpu.log_likelihood, 1e-8)
    close(on_gpu.stderr.ar, on_cpu.stderr.ar, 1e-3)
