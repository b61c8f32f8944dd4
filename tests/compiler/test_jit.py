"""The cache of compiled loops."""

import importlib.util
import os
import subprocess
import sys

import numba
import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="POSIX permissions")

SOURCE = """
from xneon.compiler._jit import jit

@jit
def scale(x):
    return x * {factor}
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir(0o700)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return tmp_path / "home"


def call(home, factor=2, argument=1.5):
    """The result of a freshly imported loop, and whether it came from the cache."""
    path = home.parent / "loops.py"
    path.write_text(SOURCE.format(factor=factor))
    os.utime(path, (1e9, 1e9))
    spec = importlib.util.spec_from_file_location("loops", path)
    module = importlib.util.module_from_spec(spec)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "loops", module)
        spec.loader.exec_module(module)
        return module.scale(argument), bool(module.scale.stats.cache_hits)


def test_a_second_import_loads_it_and_numba_is_left_alone(home):
    before = {key: value for key, value in vars(numba.config).items() if key.isupper()}
    assert call(home) == (3, False)
    assert call(home) == (3, True)
    assert {key: getattr(numba.config, key) for key in before} == before
    assert not list(home.parent.glob("__pycache__/*.nb?"))


def test_an_upgrade_is_compiled_anew(home, monkeypatch):
    call(home)
    assert call(home, factor=4) == (6, False)
    monkeypatch.setattr(numba, "__version__", "99.0")
    assert call(home, factor=4) == (6, False)
    assert call(home, factor=4) == (6, True)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_file_is_replaced(home, suffix):
    call(home)
    (damaged,) = home.rglob(f"*.{suffix}")
    damaged.write_bytes(damaged.read_bytes()[:40])
    assert call(home) == (3, False)
    assert call(home) == (3, True)


def test_a_home_that_cannot_be_written(home, monkeypatch):
    home.chmod(0o500)
    assert call(home)[0] == 3
    # Permissions do not stop root; a file where the folder should be does.
    monkeypatch.setenv("HOME", str(home.parent / "loops.py"))
    assert [call(home), call(home)] == [(3, False)] * 2


@pytest.mark.parametrize("mode", [0o777, 0o770])
@pytest.mark.parametrize("folder", [".", ".cache", ".cache/xneon", ".cache/xneon/*"])
def test_nothing_is_loaded_from_where_others_can_write(home, folder, mode):
    call(home)
    (home if folder == "." else next(home.glob(folder))).chmod(mode)
    assert call(home) == (3, False)


def test_nothing_is_loaded_from_another_users_folder(home, monkeypatch):
    call(home)
    if os.getuid() == 0:
        os.chown(home / ".cache", 4321, -1)
    else:
        monkeypatch.setattr(os, "getuid", lambda: 4321)
    assert call(home) == (3, False)


@pytest.mark.slow
def test_two_processes_fill_it_at_once(home):
    (home.parent / "loops.py").write_text(SOURCE.format(factor=2))
    script = "import loops; print(flush=True); input(); assert loops.scale({0}) == 2 * {0}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "cwd": home.parent}
    processes = [
        subprocess.Popen([sys.executable, "-B", "-c", script.format(x)], **pipes) for x in (1.5, 7)
    ]
    for process in processes:
        process.stdout.readline()
    for process in processes:
        process.stdin.write(b"\n")
        process.stdin.flush()
    for process in processes:
        process.communicate(timeout=120)
        assert process.returncode == 0
    assert [call(home, argument=x) for x in (1.5, 7)] == [(3, True), (14, True)]
