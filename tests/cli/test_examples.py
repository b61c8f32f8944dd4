"""The commands that leave simulated files replace nothing."""

import pytest

from xneon.cli._main import main


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("command", [["examples"], ["demo", "--keep"]], ids=" ".join)
def test_a_second_run_is_silent_and_an_edited_file_is_kept(tmp_path, capsys, command):
    assert main([*command, str(tmp_path)]) == 0
    fresh = files(tmp_path)
    assert main([*command, str(tmp_path)]) == 0
    assert capsys.readouterr().err == ""

    edited = tmp_path / "simulated_weather.nc"
    for path in fresh:
        path.unlink()
    edited.write_text("my work")
    assert main([*command, str(tmp_path)]) == 0
    assert f"xneon kept {edited}" in capsys.readouterr().err
    assert files(tmp_path) == fresh | {edited: b"my work"}


def test_nothing_is_written_through_a_link_or_over_a_namesake(tmp_path, capsys):
    (out := tmp_path / "out").mkdir()
    (tmp_path / "mine").write_text("mine")
    (out / "simulated_era5.nc").symlink_to(tmp_path / "mine")
    (out / "simulated_logger.txt").symlink_to(tmp_path / "absent")
    (out / "simulated_campbell").write_text("mine")
    (out / "simulated_weather.nc").mkdir()
    before = files(tmp_path)
    assert main(["examples", str(out)]) == 0
    assert before.items() <= files(tmp_path).items()
    assert not (tmp_path / "absent").exists()
    assert "simulated_era5.nc" not in capsys.readouterr().out
