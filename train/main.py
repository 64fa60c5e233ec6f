"""One training run from a config, and the Hydra entry point."""

import logging
import pickle
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
import lightning
import torch
from hydra.errors import HydraException
from hydra.utils import get_class
from lightning.pytorch.callbacks import ModelCheckpoint
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from sbs_torch._values import InputError
from sbs_torch.io.files import atomic_path
from sbs_torch.models._diagnostics import ConvergenceWarning
from sbs_torch.train.targets import current_target, keep_earlier_defaults
from sbs_torch.train.task import Task

_MAY_CHANGE = ("data.cache", "data.workers", "model.r_hat")  # when a run is resumed


def train(cfg: DictConfig) -> list[Path]:
    """Fit, resuming from ``output/last.ckpt`` if it is there, and return the exported files."""
    if missing := sorted(OmegaConf.missing_keys(cfg)):
        raise InputError(f"sbs train needs {missing[0]}=...")
    output = Path(cfg.output).expanduser()
    checkpoint = output / "last.ckpt"
    if checkpoint.exists() and (output / "config.yaml").exists():
        keep_earlier_defaults(cfg, DictConfig(OmegaConf.load(output / "config.yaml")))
    lightning.seed_everything(cfg.seed, verbose=False)
    data, task = _build(cfg.data), _build(cfg.model)
    assert isinstance(task, Task)
    _claim(output, checkpoint, cfg)
    saver = ModelCheckpoint(
        output, "last", save_on_train_epoch_end=True, enable_version_counter=False
    )
    logger = _build(cfg.logger) if cfg.logger else False
    trainer = _build(cfg.trainer, logger=logger, callbacks=[saver], default_root_dir=output)
    resume = checkpoint if checkpoint.exists() else None
    trainer.fit(task, datamodule=data, ckpt_path=resume, weights_only=True)
    if not trainer.is_global_zero:
        return []
    measures = {k: v for k, v in trainer.callback_metrics.items() if k.startswith("validation/")}
    files = task.export(output)
    for line in (*(f"{name}: {value:.3f}" for name, value in measures.items()), *files):
        print(line)
    return files


def _build(node: DictConfig, **more: Any) -> Any:
    """Like Hydra's ``instantiate``, but an error about the user's data keeps its own message."""
    options: Any = OmegaConf.to_container(node, resolve=True)
    return get_class(current_target(options.pop("_target_")))(**options, **more)


def _claim(output: Path, checkpoint: Path, cfg: DictConfig) -> None:
    """Record the run's recipe, and refuse to take another run's checkpoint for this one's."""
    record = output / "config.yaml"
    recipe: Any = OmegaConf.to_container(cfg, resolve=True)
    if checkpoint.exists():
        try:
            torch.load(checkpoint, "cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, pickle.UnpicklingError) as error:
            raise InputError(f"{checkpoint}: is truncated, damaged or not a checkpoint") from error
        earlier: Any = OmegaConf.to_container(OmegaConf.load(record)) if record.exists() else {}
        before, now = _decisive(earlier), _decisive(recipe)
        for key, value in before.items():
            if now.get(key) != value:
                raise InputError(
                    f"{output}: holds a run with {key}={value}; "
                    "repeat that to resume it, or choose another output="
                )
    elif kept := [*output.glob("*.safetensors"), *output.glob("*.json")]:
        raise InputError(f"{kept[0]}: will not be overwritten; choose another output=")
    with atomic_path(record) as temporary:
        OmegaConf.save(recipe, temporary)


def _decisive(recipe: dict[str, Any]) -> dict[str, Any]:
    """The settings that the weights depend on, by their dotted names."""
    settings = {
        f"{group}.{key}": current_target(value) if key == "_target_" else value
        for group in ("model", "data")
        for key, value in recipe.get(group, {}).items()
        if f"{group}.{key}" not in _MAY_CHANGE
    }
    return settings | ({"seed": recipe["seed"]} if "seed" in recipe else {})


def _run_name(overrides: str) -> str:
    """The overrides that make a run a different one, as a folder name."""
    decisive = (
        r"(?:^|,)((?:seed|model\.(?!r_hat)\w+|data\.(?!root|cache|workers)\w+)=(?:\[.*?\]|[^,]*))"
    )
    return re.sub(r"[^\w.=,-]", "_", ",".join(re.findall(decisive, overrides))) or "default"


def main(overrides: Sequence[str]) -> None:
    """Run Hydra's command line, with its overrides and ``--multirun``."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    for harmless in (
        "does not have many workers",
        "exists and is not empty",
        "LeafSpec",
        "smaller than the logging interval",
    ):
        warnings.filterwarnings("ignore", f".*{harmless}")
    OmegaConf.register_new_resolver("run_name", _run_name, replace=True)
    failures: list[Exception] = []
    typed, usual = sys.argv, warnings.formatwarning

    def worded(message: Any, category: type[Warning], *place: Any) -> str:
        ours = category is ConvergenceWarning
        return f"warning: {message}\n" if ours else usual(message, category, *place)

    # Relative to this module, since Hydra takes a "pkg://" path only from 1.3.2 on.
    @hydra.main(config_path="../conf", config_name="train", version_base="1.3")
    def run(cfg: DictConfig) -> None:
        sys.argv = typed  # Lightning starts DDP's other processes with it
        # Hydra would print a traceback; the caller prints one line.
        try:
            train(cfg)
        except (InputError, OSError, HydraException, OmegaConfBaseException) as error:
            failures.append(error)

    sys.argv = [typed[0], *overrides]
    warnings.formatwarning = worded  # type: ignore[assignment]
    try:
        run()
    finally:
        sys.argv, warnings.formatwarning = typed, usual
    if failures:
        raise failures[0]
