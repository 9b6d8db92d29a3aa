"""The information criteria of a fit."""

from torch import Tensor


class InformationCriteria:
    log_likelihood: Tensor
    nobs: Tensor
    num_parameters: int

    @property
    def aic(self) -> Tensor:
        """-2 log L + 2 k, for k parameters."""
        return 2 * (self.num_parameters - self.log_likelihood)

    @property
    def bic(self) -> Tensor:
        """-2 log L + k log n, for n rows."""
        return (
            self.num_parameters * self.nobs.to(self.log_likelihood).log() - 2 * self.log_likelihood
        )

    @property
    def hqic(self) -> Tensor:
        """-2 log L + 2 k log log n."""
        return 2 * (
            self.num_parameters * self.nobs.to(self.log_likelihood).log().log()
            - self.log_likelihood
        )
