"""One contract for the search's compiled parts and their twins."""

import numpy as np
import pytest
import torch
from oracles import close, simulated
from scipy.optimize import rosen, rosen_der

import torchvarma as tv
from torchvarma._arrays import as_arrays
from torchvarma._bijections.forward import StableMap
from torchvarma._bijections.limits import limits_for
from torchvarma._engines import for_arrays, using_backend
from torchvarma._progress import Progress
from torchvarma._systems.algebra import TorchAlgebra
from torchvarma._systems.spectrum import polynomial
from torchvarma.estimation._search import curvature
from torchvarma.estimation._search.coordinates import Coordinates
from torchvarma.estimation._search.objective import Loss, Target
from torchvarma.estimation._search.optimizer import Tolerance, minimize
from torchvarma.estimation._search.quasi_newton import BFGS
from torchvarma.estimation._search.recorded import RecordedLoss
from torchvarma.estimation._search.term_curvature import term_inverses


class WalledValley:
    """Rosenbrock's function, whose minimum is at 1, with no value past 1.5."""

    def __call__(self, points):
        x = np.asarray(points)
        value = np.where((x < 1.5).all(1), rosen(x.T), np.nan)
        pair = (value, rosen_der(x.T).T)
        return pair if isinstance(points, np.ndarray) else tuple(map(torch.from_numpy, pair))

    def take(self, index):
        return self


def searched(convert, passes):
    start = np.random.default_rng(0).uniform(0, 1.4, (9, 3))
    start[0] = 2  # outside
    goal = np.full(9, np.inf)
    goal[1] = -1e6  # out of reach
    inverse = BFGS(convert(np.tile(np.eye(3), (9, 1, 1))))
    progress = Progress("", False)
    return minimize(
        WalledValley(), convert(start), inverse, passes, progress, Tolerance(), convert(goal)
    )


@pytest.mark.parametrize("passes", [0, 1, 7, 25, 300])
def test_the_compiled_step_takes_the_path_of_its_twin(passes):
    ours, twin = searched(np.asarray, passes), searched(torch.from_numpy, passes)
    close(ours.point, twin.point, 1e-6)
    assert ours.converged.tolist() == twin.converged.tolist()
    assert ours.steps.tolist() == twin.steps.tolist()
    if passes == 300:
        close(ours.point[2:], np.ones((7, 3)), 1e-5)
        assert ours.converged.tolist() == [False] * 2 + [True] * 7


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance": "diagonal", "trend": 1, "lengths": [120, 90]},
        {"restrict_ar": torch.tensor([[[True, False], [True, True]]]), "pooled": True},
        {"restrict_ma": tv.LinearRestriction(np.array([[1.0], [0], [0], [1]]), [0, 0.1, 0, 0])},
        {"seasonal_order": (1, 0, 1, 4), "exog": torch.arange(120.0).sin()[:, None]},
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_recorded_loss_and_the_compiled_curvature_equal_their_twins(options):
    y = simulated(2, 1, 1, 120, batch=(2,))[-1]
    estimate = tv.fit(y, 1, 1, starts=1, max_iter=3, **options)._estimate
    problem = estimate.problem
    coordinates, theta = Coordinates.build(problem).centred_on(estimate.at)
    theta = theta + 0.01 * torch.randn_like(theta)
    target = Target(problem)
    recorded = RecordedLoss(target.quickest_for_arrays(), as_arrays(coordinates))
    for pair in zip(recorded(theta.numpy()), Loss(target, coordinates)(theta), strict=True):
        close(*pair, 1e-8)

    blocks = curvature._design(problem, estimate.at, 100)
    ours = curvature._weigh_derivatives(problem, estimate.at, blocks)
    with using_backend("torch"):
        close(ours, curvature._weigh_derivatives(problem, estimate.at, blocks), 1e-8)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(("p", "q"), [(2, 1), (0, 2), (1, 0)])
def test_the_terms_curvature_is_that_of_the_transfer_function(p, q, backend):
    y = simulated(2, p, q, 120, batch=(2,))[-1]
    estimate = tv.fit(y, p, q, seasonal=4, starts=1)._estimate
    problem, at = estimate.problem, estimate.at
    frequency = problem.modes.frequency
    gain = torch.linalg.solve(polynomial(at.ma, frequency), polynomial(-at.ar, frequency))
    information = 120 * (gain.mH @ at.cov.inverse()[:, None].to(gain) @ gain).real
    with using_backend(backend):
        close(term_inverses(problem, at), (information + torch.eye(2)).inverse(), 1e-9)


@pytest.mark.parametrize("count", [1, 5, 3000])
def test_a_replay_has_the_gradient_whether_or_not_it_keeps_its_memory(count):
    program = StableMap("cholesky", limits_for(torch.float64))
    raw = torch.randn(count, 2, 2, 2, dtype=torch.float64, requires_grad=True)
    seeds = torch.randn_like(raw)
    wanted = program(TorchAlgebra(raw), raw)
    replay = for_arrays(program, ((2, 2, 2),), count)
    for inputs in (seeds, raw):  # the first run leaves nothing behind
        replay.inputs[:] = inputs.detach().flatten(1).numpy()
        found = replay.forward(), replay.backward(seeds.numpy())
    close(found[0], wanted.detach())
    close(found[1], torch.autograd.grad(wanted, raw, seeds)[0].flatten(1))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_compiled_curvature_of_more_columns_than_lanes_equals_its_twin():
    y = simulated(3, 1, 1, 90, batch=(2,))[-1]
    estimate = tv.fit(y, 1, 1, starts=1, exog=torch.randn(90, 1), lengths=[90, 61])._estimate
    blocks = curvature._design(estimate.problem, estimate.at, 80)
    ours = curvature._weigh_derivatives(estimate.problem, estimate.at, blocks)
    with using_backend("torch"):
        close(ours, curvature._weigh_derivatives(estimate.problem, estimate.at, blocks), 1e-8)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_wide_varma_with_several_terms_takes_steps_after_the_threads_are_set():
    y = torch.randn(400, 80, dtype=torch.float64)
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        start, later = (tv.fit(y, 0, 1, trend=1, max_iter=steps) for steps in (0, 3))
    finally:
        torch.set_num_threads(threads)
    assert later.log_likelihood > start.log_likelihood
