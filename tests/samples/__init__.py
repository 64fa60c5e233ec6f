"""Files that earlier releases wrote, one for each version of each format."""

from pathlib import Path

SAMPLES = Path(__file__).parent
