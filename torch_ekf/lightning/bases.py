"""Base classes that a trainer accepts under either of Lightning's two import names.

`lightning.pytorch` and `pytorch_lightning` are separate copies of one code, and each trainer checks
for its own classes. So these derive from both.
"""

import inspect
import sys
from functools import partial
from importlib import import_module, metadata
from importlib.util import find_spec
from types import ModuleType
from typing import TYPE_CHECKING

_NAMES = ("lightning.pytorch", "pytorch_lightning")


def _packages() -> list[ModuleType]:
    """Both, if they are of one version. Else the one that the program has imported."""
    names = [name for name in _NAMES if find_spec(name.partition(".")[0])]
    if not names:
        raise ModuleNotFoundError(
            'torch_ekf.lightning needs Lightning: pip install "torch-ekf[lightning]"',
            name="lightning",
        )
    wanted = next((name for name in names if name in sys.modules), names[0])
    version = import_module(wanted).__version__
    twins = [name for name in names if name != wanted and _version(name) == version]
    return [import_module(name) for name in (wanted, *twins)]


def _version(name: str) -> str | None:
    try:
        return metadata.version(name.partition(".")[0])
    except metadata.PackageNotFoundError:
        return None


_PACKAGES = _packages()

if TYPE_CHECKING:
    from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
else:
    Trainer = _PACKAGES[0].Trainer

    class _Bilingual:
        """A trainer takes the other package's empty hooks for the user's, so it gets its own."""

        def __setattr__(self, name: str, value: object) -> None:
            super().__setattr__(name, value)
            if name == "trainer" and value is not None and len(_PACKAGES) > 1:
                _match_hooks(self, value)

    def _match_hooks(owner: object, trainer: object) -> None:
        kind = "LightningModule" if isinstance(owner, LightningModule) else "LightningDataModule"
        first, second = (getattr(package, kind) for package in _PACKAGES)
        for name, hook in inspect.getmembers(second, inspect.isfunction):
            if name.startswith(("_", "save_", "load_")):
                continue
            ours = getattr(first, name)
            if getattr(type(owner), name) is ours and hook.__code__ != ours.__code__:
                if isinstance(trainer, _PACKAGES[1].Trainer):
                    vars(owner).setdefault(name, partial(hook, owner))
                elif getattr(vars(owner).get(name), "func", None) is hook:
                    del vars(owner)[name]

    class Callback(*(package.Callback for package in _PACKAGES)):
        pass

    class LightningModule(_Bilingual, *(package.LightningModule for package in _PACKAGES)):
        pass

    class LightningDataModule(_Bilingual, *(package.LightningDataModule for package in _PACKAGES)):
        pass


def empty_hook(owner: LightningDataModule, name: str) -> partial[object]:
    """What the trainer of `owner` recognises as a hook that was not written."""
    trainer = getattr(owner, "trainer", None)
    package = next((p for p in _PACKAGES if isinstance(trainer, p.Trainer)), _PACKAGES[0])
    return partial(getattr(package.LightningDataModule, name), owner)


__all__ = ["Callback", "LightningDataModule", "LightningModule", "Trainer", "empty_hook"]
