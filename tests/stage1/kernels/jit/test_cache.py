"""The cache on disk, tried on a tiny kernel. Each `load` stands for a new process."""

import errno
import os
from pathlib import Path

import numba
import pytest
from llvmlite import binding

from gqr.stage1.kernels import jit


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def load():
    def double(value):
        return 2 * value

    return jit.entry(double)


def compilations():
    """Call a newly loaded kernel twice, check it, and count how often numba compiled."""
    with numba.core.event.install_recorder("numba:compile") as recorder:
        kernel = load()
        assert [kernel(2.0), kernel(3.0)] == [4.0, 6.0]
    return sum(event.is_start for _, event in recorder.buffer)


def refuse(number):
    def call(*_, **__):
        raise OSError(number, os.strerror(number))

    return call


DAMAGE = {
    "empty": lambda contents: b"",
    "truncated": lambda contents: contents[: len(contents) // 2],
    "zeroed": lambda contents: bytes(len(contents)),
}


def damage(cache, suffix, change):
    (path,) = cache.rglob(f"*{suffix}")
    path.write_bytes(change(path.read_bytes()))


def test_a_second_process_does_not_compile(cache):
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize(
    ("question", "answer"), [("get_host_cpu_name", "other"), ("get_host_cpu_features", binding.FeatureMap(other=True))]
)
def test_unlike_processors_share_no_file(cache, monkeypatch, question, answer):
    compilations()
    with monkeypatch.context() as other_node:
        other_node.setattr(binding, question, lambda: answer)
        assert [compilations(), compilations()] == [1, 0]
    assert compilations() == 0
    assert len(list(cache.rglob("*.nbi"))) == 2


def test_a_kernel_compiles_where_no_folder_is_writable(cache, monkeypatch):
    monkeypatch.setattr(os, "makedirs", refuse(errno.EROFS))
    assert [compilations(), compilations()] == [1, 1]


def test_a_full_quota_costs_only_the_cache(cache, monkeypatch):
    with monkeypatch.context() as full:
        full.setattr(os, "replace", refuse(errno.EDQUOT))
        assert [compilations(), compilations()] == [1, 1]
    assert [compilations(), compilations()] == [1, 0]


@pytest.mark.parametrize("kind", DAMAGE)
@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_file_is_replaced(cache, suffix, kind):
    compilations()
    damage(cache, suffix, DAMAGE[kind])
    assert [compilations(), compilations(), compilations()] == [1, 1, 0]


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize(("owner", "action", "number"), [(Path, "unlink", errno.EPERM), (os, "replace", errno.ENOSPC)])
def test_a_damaged_file_that_cannot_be_replaced_is_passed_over(cache, monkeypatch, suffix, owner, action, number):
    compilations()
    damage(cache, suffix, DAMAGE["truncated"])
    monkeypatch.setattr(owner, action, refuse(number))
    assert compilations() == 1


def test_an_error_in_a_kernels_source_is_not_blamed_on_the_cache(cache):
    compilations()
    with pytest.raises(numba.TypingError):
        load()(None)
    assert compilations() == 0
