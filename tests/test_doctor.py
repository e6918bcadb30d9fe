"""``petsc-mrec doctor`` on this installation, and on broken ones."""

import pytest

from petsc_mrec.cli import doctor
from petsc_mrec.compat import VERSION


def test_a_sound_installation(launch):
    report = launch("petsc-mrec", "doctor")
    assert ".".join(map(str, VERSION)) in report and "no problems found" in report
    for topic in ("MPI", "inner solvers", "threads", "kernel cache"):
        assert f"\n{topic} " in report


def test_a_petsc4py_for_another_numpy(launch, tmp_path):
    (tmp_path / "petsc4py.py").write_text("raise ValueError('numpy.dtype size changed')")
    report = launch("petsc-mrec", "doctor", status=1, PYTHONPATH=tmp_path)
    assert "pip install 'numpy<2'" in report and "Traceback" not in report


def test_different_mpis(monkeypatch, capsys):
    monkeypatch.setattr(doctor.libraries, "provider", lambda module, _: f"/{module.__name__}/libmpi.so")
    assert doctor.main([]) == 1
    report = capsys.readouterr().out
    assert "different MPIs" in report and "--no-binary mpi4py" in report


@pytest.mark.parametrize("variable", ["NUMBA_CACHE_DIR", "PETSC_MREC_CACHE"])
def test_an_unwritable_cache(variable, monkeypatch, capsys, tmp_path):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PETSC_MREC_CACHE", str(tmp_path))
    monkeypatch.setenv(variable, str(tmp_path / "file" / "cache"))
    assert doctor.main([]) == 1
    assert f"cure: set {variable}" in capsys.readouterr().out
