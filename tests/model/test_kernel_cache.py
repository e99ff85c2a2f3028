"""A damaged cache of compiled kernels costs a compilation, and nothing else."""

import pytest

from rot_net import jit

numba = pytest.importorskip("numba")


def doubled(number):
    return 2 * number


def fresh_kernel():
    """As a new process would get it."""
    return jit._compile.__wrapped__(doubled)


def flip_a_stretch(path):
    content = bytearray(path.read_bytes())
    middle = slice(len(content) // 8, len(content) // 8 + 64)
    content[middle] = bytes(byte ^ 0x55 for byte in content[middle])
    path.write_bytes(content)


def make_unwritable(path):
    """Permissions would not stop root."""
    path.unlink()
    path.mkdir()


DAMAGES = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:50]),
    "junk": lambda path: path.write_bytes(b"junk" * 100),
    "flipped": flip_a_stretch,
    "unwritable": make_unwritable,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGES)
def test_damaged_file_is_compiled_again_and_mended(folder, damage, suffix):
    assert fresh_kernel()(2.0) == 4.0
    [path] = folder.rglob(f"*.{suffix}")
    DAMAGES[damage](path)
    kernel = fresh_kernel()
    assert (kernel(3.0), len(kernel.stats.cache_hits)) == (6.0, 0)
    kernel = fresh_kernel()
    assert (kernel(4.0), len(kernel.stats.cache_hits)) == (8.0, damage != "unwritable")


def test_folder_that_becomes_unwritable_is_done_without(folder):
    kernel = fresh_kernel()
    folder.rename(folder.with_name("moved"))
    folder.write_text("")
    assert kernel(2.0) == 4.0
