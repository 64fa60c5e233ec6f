"""What older run folders and configs need: where their classes are now, and their defaults."""

from importlib import resources
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

_PACKAGE = "sbs_torch.train."
_MOVED = {  # modules of release 0.1.0
    "_choir": "choir.task",
    "_choir_priors": "choir.priors",
    "_choirs": "choir.data",
    "_follower": "follower.task",
    "_free_time": "free_time.task",
    "_grid": "grid.task",
    "_performances": "follower.data",
    "_singers": "singers.task",
    "_singers_data": "singers.data",
    "_songs": "grid.data",
    "_takes": "free_time.data",
}


def current_target(target: str) -> str:
    """The import path of a class today, given the one that it had in any release."""
    module, _, name = target.removeprefix(_PACKAGE).rpartition(".")
    moved = target.startswith(_PACKAGE) and module in _MOVED
    return f"{_PACKAGE}{_MOVED[module]}.{name}" if moved else target


def keep_earlier_defaults(cfg: DictConfig, earlier: DictConfig) -> None:
    """Let a choir run from before ``model.context`` resume by the command that began it.

    Each setting that stands at today's default takes the run's value, or goes if it had none.
    """
    models = [run.get("model") or {} for run in (cfg, earlier)]
    targets = {current_target(model.get("_target_", "")) for model in models}
    if targets != {f"{_PACKAGE}choir.task.ChoirTask"} or "context" in earlier.model:
        return
    for group, name in (("model", "choir"), ("data", "choirs")):
        text = (resources.files("sbs_torch.conf") / group / f"{name}.yaml").read_text()
        defaults: Any = OmegaConf.create(text)
        now = cfg[group]
        with open_dict(now):
            for key in defaults:
                if key not in ("root", "cache", "workers") and now.get(key) == defaults[key]:
                    if key in earlier[group]:
                        now[key] = earlier[group][key]
                    else:
                        now.pop(key, None)
