"""A likelihood for each recording session, over one state space.

A batch holds one session, so nothing is ever computed through the container. `Member.sessions` gives a model for each
part, and the container only answers for them together.
"""

from collections.abc import Sequence
from typing import Any, NoReturn, Self, cast

from torch import Tensor, nn

from gpssm_torch.data.batch import Scaler
from gpssm_torch.data.series import Series, Session, total_width
from gpssm_torch.ssm.likelihoods.base import Likelihood
from gpssm_torch.ssm.quantities import Quantity


class SessionLikelihood(Likelihood):
    """One of the `parts` for each of the `known` sessions. Its channels are all of theirs."""

    def __init__(self, parts: Sequence[Likelihood], known: tuple[Session, ...]) -> None:
        first = parts[0]
        super().__init__(first.state_dim, total_width(known), first.input_dim)
        self.known = known
        self.sessions = nn.ModuleList(parts)
        self.counts = all(part.counts for part in parts)
        self.start = first.start
        self.history_length = max(part.history_length for part in parts)

    @property
    def parts(self) -> list[Likelihood]:
        return cast(list[Likelihood], list(self.sessions))

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        for part in self.parts:
            part.requires_grad_(requires_grad)
        return self

    @property
    def is_frozen(self) -> bool:
        return all(part.is_frozen for part in self.parts)

    @property
    def count_channels(self) -> Tensor:
        return self._by_channel([part.count_channels for part in self.parts])

    @property
    def num_units(self) -> int:
        return sum(part.num_units for part in self.parts)

    @property
    def is_mixed(self) -> bool:
        return any(part.is_mixed for part in self.parts)

    @property
    def is_population(self) -> bool:
        return any(part.is_population for part in self.parts)

    @property
    def is_rescalable(self) -> bool:
        return all(part.is_rescalable for part in self.parts)

    def rescale(self, scale: Tensor) -> None:
        for part in self.parts:
            part.rescale(scale)

    def smoother_names(self) -> tuple[str, ...]:
        return self.parts[0].smoother_names()

    def log_noises(self) -> list[nn.Parameter]:
        return [parameter for part in self.parts for parameter in part.log_noises()]

    def stored_form(self) -> dict[str, Any]:
        return self.parts[0].stored_form()

    def check(self, series: Series) -> None:
        for part, trials in zip(self.parts, series.by_session(), strict=True):
            if trials.lengths:
                part.check(trials)

    def quantities(self, states: Scaler, inputs: Scaler) -> dict[str, Quantity]:
        """Those that every part has for each of its channels, with a row for each of all the channels."""
        tables = [part.quantities(states, inputs) for part in self.parts]

        def is_by_channel(name: str) -> bool:
            pairs = zip(tables, self.parts, strict=True)
            return all(name in table and table[name].get().shape[:1] == (part.output_dim,) for table, part in pairs)

        return {name: self._joined([table[name] for table in tables]) for name in tables[0] if is_by_channel(name)}

    def _by_channel(self, values: list[Tensor]) -> Tensor:
        """Each part's rows, in their places among all the channels."""
        joined = values[0].new_zeros(self.output_dim, *values[0].shape[1:])
        for session, value in zip(self.known, values, strict=True):
            joined[list(session.columns)] = value
        return joined

    def _joined(self, quantities: list[Quantity]) -> Quantity:
        def get() -> Tensor:
            return self._by_channel([quantity.get() for quantity in quantities])

        def set(joined: Tensor) -> None:
            for session, quantity in zip(self.known, quantities, strict=True):
                quantity.set(joined[list(session.columns)])

        return Quantity(get, set, lower_bound=quantities[0].lower_bound)

    def _refuse(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError("This takes one session at a time. Use one of model.sessions().")

    bind = expected_log_prob = mean = draw = _refuse
