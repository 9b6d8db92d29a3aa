"""How large the errors of one model's Kalman filter are on data from another model.

For Gaussian laws P and Q of T rows, with covariances S_P and S_Q,

    KL(P | Q) = -entropy(P) - log q(mean of P) + tr(S_Q^-1 S_P) / 2.

Q's filter whitens a series, so the trace is the sum over rows of tr(V[t]^-1 E v[t] v[t]'), where
v[t] is the filter's innovation on centred data from P, and V[t] the variance that Q expects of it.
P's state and the filter's prediction form one linear system, whose covariance gives E v v'.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchvarma._checks import broadcast_batch
from torchvarma._systems.doubling import companion, eye_like
from torchvarma._systems.kalman import StateModel
from torchvarma._systems.noise import whitening


def whitened_trace(source: StateModel, filtering: StateModel, steps: int) -> Tensor:
    """tr(S_Q^-1 S_P) for `steps` rows, in time linear in them. P is `source`, Q is `filtering`."""
    dim = source.column.shape[-1]
    source_size = source.column.shape[-2]
    filter_size = filtering.column.shape[-2]
    batch = broadcast_batch(*(part.shape[:-2] for part in (*source, *filtering)))
    filter_step = companion(filtering.column)
    # The joint state is P's state above the filter's prediction of Q's state.
    upper = pad(companion(source.column), (0, filter_size)).expand(*batch, -1, -1)
    lower = pad(filter_step, (source_size, 0))
    eye = eye_like(upper, source_size + filter_size)
    to_innovation = eye[:dim] - eye[source_size : source_size + dim]
    joint_cov = pad(source.cov, (0, filter_size, 0, filter_size))
    joint_noise = pad(source.noise, (0, filter_size, 0, filter_size))
    predicted_cov = filtering.cov
    trace = upper.new_zeros(batch)
    for _ in range(steps):
        whiten = whitening(predicted_cov[..., :dim, :dim])
        to_whitened = whiten @ to_innovation
        trace = trace + (to_whitened @ joint_cov * to_whitened).sum((-2, -1))
        gain = filter_step @ predicted_cov[..., :dim] @ whiten.mT
        step = torch.cat([upper, (lower + gain @ to_whitened).expand(*batch, -1, -1)], -2)
        joint_cov = step @ joint_cov @ step.mT + joint_noise
        predicted_cov = filter_step @ predicted_cov @ filter_step.mT - gain @ gain.mT
        predicted_cov = (predicted_cov + predicted_cov.mT) / 2 + filtering.noise
    return trace
