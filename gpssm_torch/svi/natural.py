"""The natural-gradient step η ← η + ρ (η* − η) of a whitened q(u), while θ moves too.

The GP holds q(w), where u = L w and L is the Cholesky factor of u's prior covariance. η is then the prior N(0, I) plus
the `Statistics` that it has absorbed from the data. But L depends on the kernel and the inducing points, and u is
measured from the prior mean, which includes the linear part. Once any of them moves, the same η means another function.

At ρ = 1 nothing old is kept. The gradient in θ has the optimal q(u) plugged in, as in section 3.5 of the paper, and
η* is computed again under the new θ.

Below ρ = 1, what is held fixed is what the earlier steps have said about the function. `Basis.transport` expresses
that under another θ, differentiably for the gradient and once more after θ's step.

The step itself is that of Hoffman, Blei, Wang and Paisley (2013).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpssm_torch.gp.posterior import Basis
from gpssm_torch.gp.sparse import SparseGP
from gpssm_torch.gp.statistics import Statistics, Whitened
from gpssm_torch.ssm.member import Member


class NaturalStep:
    """One iteration's changes to η. Make it before the linear part or θ moves, as it notes what η is relative to."""

    def __init__(self, model: Member, rho: float, average: Callable[[Tensor], Tensor]) -> None:
        self.transition = model.transition
        self.emission_gp = model.likelihood.gp
        self.learns_emission = self.emission_gp is not None and not model.likelihood.is_frozen
        self.rho = rho
        self.average = average
        self.old_basis = self.transition.gp.frozen_basis()
        self.old_mean = self._prior_mean(self.old_basis)
        self.old_emission_basis = None if self.emission_gp is None else self.emission_gp.frozen_basis()

    def step_transition(self, basis: Basis, optimum: Statistics) -> Whitened:
        """Step towards the `optimum`, which is in the current `basis`. Returns the q(u) to take θ's gradient under."""
        gp = self.transition.gp
        if self.transition.is_frozen:
            return gp.variational_strategy.absorbed().posterior()
        if self.rho >= 1:
            self._step(gp, optimum, optimum, self.rho)
            return gp.variational_strategy.absorbed().posterior()

        absorbed = self._absorbed_by_transition(basis)
        self._step(gp, absorbed, optimum, self.rho)
        self.old_mean = self._prior_mean(self.old_basis)  # η is now relative to the new linear part
        return absorbed.posterior()

    def absorbed_by_emission(self, basis: Basis) -> Statistics:
        """What the emission's GP has absorbed, expressed in `basis`."""
        assert self.emission_gp is not None and self.old_emission_basis is not None
        absorbed = self.emission_gp.variational_strategy.absorbed()
        return basis.transport(absorbed, self.old_emission_basis, torch.zeros_like(absorbed.shift), None)

    def step_emission(self, absorbed: Statistics, optimum: Statistics, rho_share: float) -> None:
        """Step the emission's GP from what it has `absorbed` towards the `optimum`, by this share of ρ."""
        assert self.emission_gp is not None
        if self.learns_emission:
            self._step(self.emission_gp, absorbed, optimum, self.rho * rho_share)

    @torch.no_grad()
    def follow_parameters(self, optimum_in: Callable[[Basis], Statistics]) -> None:
        """Bring η up to date after θ's step. `optimum_in` gives the transition's η* in a basis."""
        if not self.transition.is_frozen:
            gp = self.transition.gp
            basis = gp.frozen_basis()
            if self.rho >= 1:
                gp.variational_strategy.set_optimum(self._over_processes(optimum_in(basis)))
            else:
                gp.variational_strategy.set_optimum(self._absorbed_by_transition(basis))

        if self.emission_gp is not None and self.learns_emission:
            absorbed = self.absorbed_by_emission(self.emission_gp.frozen_basis())
            self.emission_gp.variational_strategy.set_optimum(absorbed)

    def _prior_mean(self, basis: Basis) -> Tensor:
        """(G, M) at the old inducing points: the current linear part, plus any mean function of the `basis`."""
        return self.transition.prior_mean(basis, self.old_basis.points)

    def _absorbed_by_transition(self, basis: Basis) -> Statistics:
        """What the transition's GP has absorbed, expressed in `basis` and relative to the current prior mean."""
        mean_change = self._prior_mean(basis) - self.old_mean
        absorbed = self.transition.gp.variational_strategy.absorbed()
        return basis.transport(absorbed, self.old_basis, mean_change, None)

    @torch.no_grad()
    def _step(self, gp: SparseGP, start: Statistics, optimum: Statistics, rho: float) -> None:
        gp.variational_strategy.set_optimum(start)
        gp.variational_strategy.step(self._over_processes(optimum), rho)

    def _over_processes(self, statistics: Statistics) -> Statistics:
        return Statistics(self.average(statistics.shift.detach()), self.average(statistics.precision.detach()))
