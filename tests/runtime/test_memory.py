import pytest

from ttlearn.runtime import memory


@pytest.mark.parametrize(
    ("given", "size"), [("4GB", 4 * 10**9), ("1.5 gb", 15 * 10**8), ("2MiB", 2**21), (1e3, 1000)]
)
def test_sizes(given, size):
    assert memory.parse_size(given) == size


@pytest.mark.parametrize("given", ["", "-1GB", "4XB", 0, True, float("nan")])
def test_bad_sizes(given):
    with pytest.raises(ValueError, match="like '4GB'"):
        memory.parse_size(given)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage"),
    [
        ("0::/jobs/ours", "jobs", "memory.max", "memory.current"),
        ("4:memory:/docker/x", "memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ],
)
def test_a_cgroup_or_its_parent_limits_the_room(tmp_path, line, folder, limit, usage):
    (tmp_path / folder).mkdir()
    (tmp_path / "membership").write_text(f"{line}\n")
    for name, text in ((limit, "1000"), (usage, "400"), ("memory.stat", "inactive_file 50")):
        (tmp_path / folder / name).write_text(f"{text}\n")
    assert memory.cgroup_room(tmp_path, tmp_path / "membership") == 650


def test_the_default_budget_respects_the_cgroup(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_room", lambda: 1000)
    assert memory.memory_budget(None) == memory.memory_budget("1TB") == 900
