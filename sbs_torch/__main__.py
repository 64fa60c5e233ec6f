"""``python -m sbs_torch``, for launchers such as ``torchrun -m``."""

from sbs_torch.cli import main

if __name__ == "__main__":
    main()
