"""What each release offered and stored. `python -m tests.released NAME` records the checkout as a release."""

from pathlib import Path

RELEASES = Path(__file__).parent.parent / "data/released"
