from pathlib import Path

import pytest

import fuzz


@pytest.mark.parametrize("parser", fuzz.PARSERS)
def test_any_input_gives_a_result_or_one_of_our_errors(parser):
    read = [fuzz.attempt(parser, seed, Path("input")) for seed in range(500)]
    assert 0 < sum(read) < len(read)
