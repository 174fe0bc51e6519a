"""DDP and FSDP2 on two ranks. The scenarios are in `ranks`."""

import pytest

from tests.examples.checks import EXAMPLES, UNDER_TORCHRUN
from tests.ranks.every import SCENARIOS
from tests.ranks.launch import torchrun
from tests.scenarios import assert_passed


@pytest.fixture(scope="module")
def verdicts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    result = torchrun("-m", "tests.ranks.every", folder)
    files = sorted(folder.glob("rank*.json"))
    assert len(files) == 2, result.stderr
    return files


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_both_ranks(verdicts, name):
    if name.startswith("fsdp") and not hasattr(
        pytest.importorskip("torch.distributed.fsdp"), "fully_shard"
    ):
        pytest.skip("needs a torch in which FSDP2 is public")
    assert_passed(name, verdicts)


@pytest.mark.parametrize("flags", [[], ["--fsdp"]])
@pytest.mark.parametrize("script", UNDER_TORCHRUN)
def test_the_example(script, flags):
    result = torchrun(EXAMPLES / script, "--quick", *flags)
    assert result.returncode == 0, result.stderr
    UNDER_TORCHRUN[script](result.stdout)
