"""Basis functions that come from outside a proxy: a book's closed forms, or a user's module, which cannot be saved."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torchrisk.errors import InputError
from torchrisk.proxies.basis import Basis, Setting
from torchrisk.proxies.blocks import Block


class Standardised(Block):
    """`functions` from scenarios to [parts, functions, scenarios], each with mean 0 and deviation 1 over `pilot`."""

    centres: Tensor
    scales: Tensor

    def __init__(self, functions: Callable[[Tensor], Tensor], pilot: Tensor) -> None:
        values = functions(pilot).double()
        super().__init__(values.new_zeros(values.shape[1]), has_constant=False)
        self.functions = functions
        deviations = values.std(dim=2, keepdim=True)
        self.register_buffer("centres", values.mean(dim=2, keepdim=True))
        self.register_buffer("scales", torch.where(deviations > 1e-12 * self.centres.abs(), 1 / deviations, 1))

    def forward(self, scenarios: Tensor) -> Tensor:
        return (self.functions(scenarios) - self.centres).mul_(self.scales)


class OneEach(nn.Module):
    def __init__(self, prices: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.prices = prices

    def forward(self, scenarios: Tensor) -> Tensor:
        return self.prices(scenarios).unsqueeze(1)


class ClosedFormPrices(Basis):
    """Each part's value by closed forms. An Asian option counts as the plain one, and others with none as nothing."""

    def block(self, setting: Setting) -> Block:
        if setting.prices is None:
            raise InputError("ClosedFormPrices needs a book with closed forms, which this is not. Use another basis")
        return Standardised(OneEach(setting.prices(setting.numbers)), setting.pilot)


class _OnEachPart(nn.Module):
    columns: Tensor

    def __init__(self, module: Callable[[Tensor], Tensor], columns: Tensor) -> None:
        super().__init__()
        self.module = module
        self.register_buffer("columns", columns)

    def forward(self, scenarios: Tensor) -> Tensor:
        factors = scenarios[:, self.columns].transpose(0, 1).flatten(0, 1).double()
        weight = next(self.module.parameters(), None) if isinstance(self.module, nn.Module) else None
        values = self.module(factors if weight is None else factors.to(weight.dtype))
        if not isinstance(values, Tensor) or values.ndim != 2 or len(values) != len(factors):
            raise InputError("the module of Functions must map [scenarios, factors] to [scenarios, functions]")
        return values.unflatten(0, (len(self.columns), -1)).mT


class Functions(Basis):
    """Your own `module` or function, from a part's factors [scenarios, factors] to [scenarios, functions]."""

    can_be_saved = False

    def __init__(self, module: Callable[[Tensor], Tensor]) -> None:
        if not callable(module):
            raise InputError(f"Functions needs a module or a function, not {module!r}")
        self.module = module

    def block(self, setting: Setting) -> Block:
        columns = torch.tensor([part.factors for part in setting.parts], device=setting.pilot.device)
        return Standardised(_OnEachPart(self.module, columns).to(columns.device), setting.pilot)
