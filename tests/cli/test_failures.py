"""Whatever goes wrong gives one message, and harms no file."""

import gc
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest
import xarray as xr

import pymc_heredity as ph
from tests.cli.test_commands import strict_json

FIT = "fit", "data.csv", "y ~ a"
posix = pytest.mark.skipif(os.name != "posix", reason="links, pipes and signals")


def python(*arguments, **options):
    environment = os.environ | {"PYTHONPATH": str(Path(ph.__file__).parents[1])}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.run([sys.executable, *arguments], env=environment, check=False, **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


@pytest.fixture
def no_work(monkeypatch):
    for name in ("fit", "predict", "report", "read_table"):
        monkeypatch.setattr(ph, name, lambda *_, **__: pytest.fail("The work was started."))


def test_help_imports_nothing_heavy(run):
    done = python("-X", "importtime", "-m", "pymc_heredity", "fit", "--help")
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "--coef-prior" in done.stdout) == (0, True)
    assert "argparse" in imported
    assert not imported & {"pymc", "numba", "pandas", "numpy", "matplotlib"}
    assert run("--version") == (0, f"pymc-heredity {ph.__version__}\n", "")


@pytest.mark.parametrize(
    "arguments", [(), ("fot",), FIT[:2], (*FIT, "--deg", "2"), (*FIT, "--degree", "two")]
)
def test_wrong_usage(refusal, arguments):
    assert "--help" in refusal(*arguments, status=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "absent.csv", "y ~ a"), "absent.csv"),
        (("fit", "data.csv", "y ~ sight"), "Did you mean 'site'"),
        (("fit", "data.csv", "y ~ I(open('made', 'w'))"), "Cannot use"),
        ((*FIT, "--family", "gauss"), "family must be"),
        ((*FIT, "--draws", "0"), "draws must be"),
        ((*FIT, "--seed", "-1"), "random_seed must be"),
        (("predict", "result.nc", "data.csv", "--prob", "95"), "prob must be"),
        (("predict", "absent.nc", "data.csv"), "no such file"),
        (("predict", "data.csv", "result.nc"), "not a saved result"),
    ],
)
def test_bad_input(refusal, folder, arguments, message):
    before = contents(folder)
    assert message in refusal(*arguments, "--out", "new")
    assert contents(folder) == before


def test_foreign_and_damaged_results(refusal, folder, saved, idata):
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf("foreign.nc", engine="h5netcdf")
    assert "not a pymc_heredity result" in refusal("report", "foreign.nc")
    (folder / "cut.nc").write_bytes(saved[: len(saved) // 2])
    assert "damaged" in refusal("report", "cut.nc")
    for attrs, message in [({"format_version": 99}, "Upgrade"), ({"spec": "{"}, "damaged")]:
        changed = idata.copy()
        changed["heredity"].attrs.update(attrs)
        changed.to_netcdf("changed.nc")
        assert message in refusal("predict", "changed.nc", "data.csv")


def test_damage_inside_a_file(run, refusal, folder):
    assert run(*FIT, "--draws", "50", "--out", "own.nc").status == 0
    whole = (folder / "own.nc").read_bytes()
    with h5py.File("own.nc") as file:
        numbers = file["heredity/triangle"].id.get_chunk_info(0).byte_offset
        root = h5py.h5o.get_info(file["/"].id).addr
    for start in (numbers + 10, root + 10):
        (folder / "own.nc").write_bytes(whole[:start] + b"\xaa" * 4 + whole[start + 4 :])
        assert "damaged" in refusal("predict", "own.nc", "data.csv")
        gc.collect()


@pytest.mark.parametrize("path", ["absent/r", ".", "", "new/", "data.csv/r", "n" * 300])
def test_outputs_are_checked_before_the_work(refusal, no_work, path):
    assert "Cannot write" in refusal(*FIT, "--out", path)
    assert "Cannot write" in refusal(*FIT, "--report", path)
    assert "Cannot write" in refusal("predict", "result.nc", "data.csv", "--out", path)
    assert "Cannot write" in refusal("report", "result.nc", "--out", path)


@posix
def test_no_output_is_an_input_or_another_output(refusal, no_work, folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder))
    Path("soft").symlink_to("data.csv")
    Path("hard").hardlink_to("data.csv")
    Path("here").symlink_to(".")
    Path("dangling").symlink_to("new")
    before = contents(folder)
    spellings = ["./data.csv", "here/data.csv", "absent/../data.csv", "~/data.csv", "soft", "hard"]
    for path in spellings:
        assert "same file as the input" in refusal(*FIT, "--out", path)
        assert "same file as the input" in refusal("predict", "result.nc", "soft", "--out", path)
    assert "same file" in refusal("fit", "~/data.csv", "y ~ a", "--report", "data.csv")
    assert "same file" in refusal("report", "result.nc", "--out", str(folder / "result.nc"))
    for path in ["new", "here/new", "dangling", "NEW"]:
        assert "same file as --out" in refusal(*FIT, "--out", "new", "--report", path)
    with open("data.csv", "a") as appended, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", appended)
        assert "stdout is the same file" in refusal("predict", "result.nc", "data.csv")
    assert contents(folder) == before


@posix
def test_a_closed_pipe_keeps_the_saved_result(run):
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "pymc_heredity", *FIT, "--seed", "1", "--out", "kept.nc", stdout=writer)
    os.close(writer)
    lines = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    assert lines == ["pymc-heredity: error: Cannot write to stdout: the pipe was closed."]
    assert done.returncode == 1
    assert run("predict", "kept.nc", "data.csv").status == 0


def interrupt(*_, **__):
    signal.raise_signal(signal.SIGINT)


def disguised_interrupt(*_, **__):
    try:
        interrupt()
    except KeyboardInterrupt:
        raise ImportError("initialization failed") from None


def dropped_interrupt(*_, **__):
    type("Finalised", (), {"__del__": interrupt})()
    for _ in range(500):
        time.sleep(0.01)


@pytest.mark.parametrize("work", [interrupt, disguised_interrupt, dropped_interrupt])
def test_ctrl_c(run, folder, monkeypatch, work):
    monkeypatch.setattr(ph, "fit", work)
    before, earlier = contents(folder), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert run(*FIT, "--out", "result.nc") == (130, "", "pymc-heredity: interrupted.\n")
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert contents(folder) == before


def test_the_draws_kept_after_ctrl_c_are_given_with_its_status(run, idata, monkeypatch):
    monkeypatch.setattr(ph, "fit", lambda **_: idata.isel(draw=slice(20)))
    status, out, _ = run(*FIT, "--json")
    assert (status, strict_json(out)["rows"]) == (130, 40)


def test_an_unforeseen_error_is_one_line_too(run, monkeypatch):
    monkeypatch.setattr(ph, "fit", lambda **_: 1 / 0)
    status, _, err = run(*FIT)
    assert (status, err.count("\n")) == (1, 1)
    assert "ZeroDivisionError" in err
