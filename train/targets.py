"""Where the classes that older run folders and configs name as ``_target_`` are now."""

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
