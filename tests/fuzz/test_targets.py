import pytest

from fuzz.targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_holds_for_its_examples_and_all_their_beginnings(name):
    check, examples = TARGETS[name]
    for example in examples:
        for length in range(min(len(example), 600) + 1):
            check(example[:length])
