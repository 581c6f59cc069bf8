"""Where things are in the checkout."""

from pathlib import Path

SUPPORT = Path(__file__).resolve().parent
FIXTURES = SUPPORT.parent / "fixtures"
ROOT = SUPPORT.parent.parent
