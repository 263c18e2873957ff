"""The hyperparameters of a `GradientGP` by name, in the data's units, and in its `state_dict`."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from gpytorch import Module
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from botorch_nlc._arrays import require_number
from botorch_nlc.gp.kernels import kernel_named
from botorch_nlc.models.gradient.modules import ScaledConstantMeanGrad, describe, is_own

NAMES = ("lengthscale", "outputscale", "mean_constant", "inferred_noise")


class _Copy(NamedTuple):
    """A plain tensor that a caller was given, its value then, and the module's value then."""

    given: Tensor
    was: Tensor
    source: Tensor


def _named(name: str, doc: str) -> property:
    return property(lambda self: self._get(name), lambda self, v: self._set(name, v), doc=doc)


class NamedHyperparameters(Module):
    """Views of the parameters of `covar_module`, `mean_module` and `likelihood`.

    While the model is being trained they are differentiable, so that priors can be put on them.
    Otherwise they are plain tensors, and a change made in place reaches the model.

    `state_dict` holds them beside the raw parameters, and on loading they take precedence. Format
    1 held them alone; format 2 adds the raw parameters, `kernel` and `max_condition`.
    """

    lengthscale = _named("lengthscale", "`m x d`, as in GPyTorch's kernels.")
    outputscale = _named("outputscale", "`m` prior variances.")
    mean_constant = _named("mean_constant", "`m` prior means.")
    inferred_noise = _named("inferred_noise", "`m x 2` variances, of values and of gradients.")

    def __init__(self) -> None:
        super().__init__()
        self._learning = False
        self._copies: dict[str, _Copy] = {}
        self._loaded: dict[str, Tensor] = {}
        self.register_load_state_dict_post_hook(NamedHyperparameters._finish_loading)

    def train(self, mode: bool = True) -> Any:
        """Set the mode."""
        self._learning = mode
        return super().train(mode)

    def _place(self, name: str) -> tuple[Any, str, tuple[int, ...]]:
        """The module that holds a hyperparameter, its name there, and its shape here."""
        kernel, m = self.covar_module, self.num_outputs
        base = kernel.base_kernel if isinstance(kernel, ScaleKernel) else kernel
        place = {
            "lengthscale": (base, "lengthscale", (m, self._dim)),
            "outputscale": (kernel, "outputscale", (m,)),
            "mean_constant": (self.mean_module, "constant", (m,)),
            "inferred_noise": (self.likelihood.noise_covar, "added", (m, 2)),
        }[name]
        if getattr(place[0], place[1], None) is None:
            raise UnsupportedError(
                f"{type(place[0]).__name__} has no {place[1]}, so the model has no {name}. Use the "
                "parameters of covar_module and mean_module."
            )
        return place

    def _live(self, name: str) -> Tensor:
        module, attribute, shape = self._place(name)
        value = getattr(module, attribute).double()
        return value.reshape(-1, *value.shape[value.dim() + 1 - len(shape) :]).expand(shape)

    def _get(self, name: str) -> Tensor:
        self._settle()
        live = self._live(name)
        if self._learning:
            return live
        if name not in self._copies:
            self._copies[name] = _Copy(*(live.detach().clone() for _ in range(3)))
        return self._copies[name].given

    def _set(self, name: str, value: Any) -> None:
        module, attribute, shape = self._place(name)
        old = getattr(module, attribute)
        new = torch.as_tensor(value, dtype=torch.double, device=old.device).detach()
        try:
            new = new.reshape(shape) if new.numel() == torch.Size(shape).numel() else new
            new = new.expand(shape).clone()
        except RuntimeError:
            raise ValueError(f"{name} must have shape {shape}, got {tuple(new.shape)}.") from None
        least = {"mean_constant": new.isfinite(), "inferred_noise": new >= 0}.get(name, new > 0)
        if not (new.isfinite() & least).all():
            kind = {"mean_constant": "", "inferred_noise": " and not negative"}
            raise ValueError(f"{name} must be finite{kind.get(name, ' and positive')}, got {new}.")
        # A module may share one value among the outputs or the variables.
        sizes = old.reshape(-1, *old.shape[old.dim() + 1 - len(shape) :]).shape
        held = new[tuple(map(slice, sizes))]
        if (held != new).any():
            raise ValueError(f"{name} has only {tuple(sizes)} distinct entries in this model.")
        if not torch.equal(held.reshape(old.shape), old.double()):
            module.initialize(**{attribute: held.reshape(old.shape).to(old)})
        self._copies[name] = _Copy(new, new.clone(), self._live(name).detach().clone())

    def _settle(self) -> None:
        """Forget the copies that are out of date, and take over changes made to the others."""
        for name, (given, was, source) in list(self._copies.items()):
            if not torch.equal(source, self._live(name).to(source)):
                del self._copies[name]
            elif not torch.equal(given, was):
                del self._copies[name]
                self._set(name, given)
                self._copies[name] = self._copies[name]._replace(given=given)

    def _stored_names(self) -> list[str]:
        own = is_own(self.covar_module)
        kept = own, own, isinstance(self.mean_module, ScaledConstantMeanGrad), True
        return [name for name, keep in zip(NAMES, kept, strict=True) if keep]

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(state, prefix, keep_vars)
        for name in self._stored_names():
            state[prefix + name] = self._get(name).detach().clone()
        kind = describe(self.covar_module).encode()
        state[f"{prefix}kernel"] = torch.tensor(list(kind), dtype=torch.uint8)
        state[f"{prefix}max_condition"] = torch.tensor(self._max_condition, dtype=torch.double)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        *_, missing, _, errors = args
        self._settle()
        self._loaded = {name: state.pop(prefix + name) for name in NAMES if prefix + name in state}
        for name, value in list(self._loaded.items()):
            if value.shape != (shape := self._place(name)[2]):
                errors.append(f"size mismatch for {prefix}{name}: {value.shape} is not {shape}.")
                del self._loaded[name]
        if f"{prefix}kernel" in state:
            self._load_kind(bytes(state.pop(f"{prefix}kernel").byte().tolist()).decode())
        elif self._loaded:  # Format 1.
            missing.extend(prefix + name for name in NAMES if name not in self._loaded)
            for part in ("covar_module", "mean_module"):
                for key, value in getattr(self, part).state_dict(prefix=f"{prefix}{part}.").items():
                    state.setdefault(key, value)
        if (key := f"{prefix}max_condition") in state:
            self._max_condition = require_number(float(state.pop(key)), key, 1)
        super()._load_from_state_dict(state, prefix, *args)

    def _load_kind(self, kind: str) -> None:
        """Our own kernels are restored. Any other mismatch is refused before anything changes."""
        if kind == describe(self.covar_module):
            return
        if not (is_own(self.covar_module) and kind in ("rbf", "matern52", "rq")):
            raise RuntimeError(
                f"The state_dict is of the kernel {kind!r}, not {describe(self.covar_module)!r}."
            )
        self.covar_module.base_kernel.shape = kernel_named(kind)

    def _finish_loading(self, _: Any) -> None:
        loaded, self._loaded = self._loaded, {}
        for name, value in loaded.items():
            self._set(name, value)
