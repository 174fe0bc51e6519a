from pathlib import Path

import pytest

from torch_moo import problems
from torch_moo.cli import main
from torch_moo.cli._config import KEYS, read_config

ROOT = Path(__file__).parents[2]
PROBLEM = '[problem]\nname = "ZDT1"\n'
DATA = '[data]\nfile = "rows"\ngroup = 1\n'


def test_every_test_problem_and_libsvm_set_has_a_config():
    configs = {path.stem: read_config(path) for path in (ROOT / "configs").glob("*.toml")}
    for name in problems.names():
        assert configs.pop(name.lower())["problem"]["name"] == name
    assert sorted(configs) == ["australian", "german", "heart", "svmguide3"]


def test_the_manual_lists_every_key():
    manual = (ROOT / "docs" / "reference" / "run-command.md").read_text("utf-8")
    assert [key for table in KEYS.values() for key in table if f"`{key}`" not in manual] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_a_config_saved_on_another_system_reads_the_same(encoding, ending):
    Path("job.toml").write_bytes(("# Γ\n" + PROBLEM).replace("\n", ending).encode(encoding))
    assert read_config(Path("job.toml")) == {"problem": {"name": "ZDT1"}, "front": {}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PROBLEM + "[front]\niteration = 3", "Did you mean 'iterations'?"),
        (PROBLEM + "seed = 3", "It belongs under [front]"),
        (PROBLEM + "[frnt]", "Did you mean 'front'?"),
        ("seed = 3\n" + PROBLEM, "outside any table"),
        (PROBLEM + 'noise = "no"', "must be true or false"),
        (PROBLEM + "[front]\nseed = true", "must be a whole number"),
        (PROBLEM + '[front]\nmethod = "pfsmg"', "Did you mean 'pf_smg'?"),
        (PROBLEM + "[front]\npopulation = 10_000_000", "from 1 to 100,000"),
        ('[problem]\nname = "ZDT"', "Did you mean 'ZDT"),
        ("[problem]\nname = ZDT1", "not valid TOML"),
        ('[problem]\nname =\xa0"ZDT1"', r"The line is 'name =\xa0"),
        ("", "give either [problem]"),
        (PROBLEM + DATA, "give either [problem]"),
        ('[data]\nfile = "rows"', "needs the key 'group'"),
        (DATA + "penalty = nan", "penalty must be 0 or more"),
        (DATA + "[front]\nlr = 0", "lr must be a number above 0"),
        (DATA + 'url = "rows.txt"', "must start with https://"),
        (DATA.replace("rows", "../rows") + 'url = "http://127.0.0.1:1/"', "must be a plain name"),
        (DATA, "Point --data-dir at its folder"),
        pytest.param("#" * 2**21, "too large for a config", id="large"),
    ],
)
def test_a_mistake_is_named_before_anything_is_written(text, message, capsys):
    Path("job.toml").write_text(text, "utf-8")
    assert main(["run", "job.toml"]) == 2
    assert message in capsys.readouterr().err
    assert list(Path().iterdir()) == [Path("job.toml")]


def test_a_missing_config_suggests_its_neighbour(capsys):
    assert main(["run", str(ROOT / "configs" / "hart.toml")]) == 2
    assert "Did you mean 'heart.toml'?" in capsys.readouterr().err
