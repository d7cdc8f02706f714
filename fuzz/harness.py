"""Running one target under libFuzzer, from its seeds."""

import sys
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import atheris


def fuzz(one_input: Callable[[bytes], None], seeds: Iterable[bytes]) -> None:
    with tempfile.TemporaryDirectory() as corpus:
        for number, seed in enumerate(seeds):
            Path(corpus, str(number)).write_bytes(seed)
        limits = "-timeout=2", "-rss_limit_mb=512", "-max_len=65536"
        atheris.Setup([sys.argv[0], corpus, *limits, *sys.argv[1:]], one_input)
        atheris.Fuzz()
