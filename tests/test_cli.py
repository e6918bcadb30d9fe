"""The command, mostly in this process. Only the first rank prints."""

import gc
import json
import os
import pty
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, as_mat, data_file, on_all_rank_counts

from petsc_mrec import gallery, load, recover
from petsc_mrec.cli import comparison, main, peers, plots, progress
from petsc_mrec.compat import PETSc, has_package
from petsc_mrec.io.ranks import on_first
from petsc_mrec.recovery import parts
from petsc_mrec.strategy import Host, precondition

GRID = gallery.shuffled(gallery.grid((6, 7), 100.0))
GREEN = gallery.inverse(GRID)
FREE = gallery.grid((4, 5), 10.0, grounded=False)
ELEMENTS = gallery.spectral_poisson(4, 3, 2)


@pytest.fixture
def command(tmp_path, capfd, monkeypatch):
    """Save the keyword arguments as files of those names, then run a command line beside them."""
    monkeypatch.chdir(WORLD.bcast(tmp_path))

    def save(name, values):
        with open(name, "wb") as file:
            (sp.save_npz if sp.issparse(values) else np.save)(file, values)

    def run(line, **files):
        on_first(WORLD, "preparing", lambda: [save(*item) for item in files.items()])
        status = main(line.split())
        assert WORLD.allgather(status) == [status] * WORLD.size
        out, err = WORLD.bcast(tuple(capfd.readouterr()))
        return SimpleNamespace(status=status, out=out, err=err, facts=json.loads(out) if out[:1] == "{" else None)

    return run


def dirichlet_rows():
    A = GRID.tolil()
    A[3], A[3, 3] = 0, 1
    return A.tocsr()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("A", "structure"),
    [
        (GREEN, "inverse"),
        (GREEN * 1e100, "inverse"),
        (ELEMENTS * 1e-100, "laplacian"),
        (gallery.pseudoinverse(FREE), "pinv"),
        (FREE, "laplacian"),
        (dirichlet_rows(), "laplacian"),
        (np.array([[4]]), "laplacian"),
    ],
)
def test_solve_meets_the_true_residual(A, structure, command):
    b = A @ np.cos(np.arange(A.shape[0]))
    done = command("solve A b -o x.npy --json", A=A, b=b)
    residual = np.linalg.norm(A @ np.load("x.npy") - b) / np.linalg.norm(b)
    assert (done.status, done.err, done.facts["structure"]) == (0, "", structure)
    assert residual <= 1e-8 and done.facts["residual"] == pytest.approx(residual, abs=1e-13)


def test_the_report_on_a_real_matrix(command):
    done = command(f"solve {data_file('1138_bus.mtx')}")
    lines = {line[:16].strip(): line[17:] for line in done.out.splitlines()}
    assert lines["edges"] == "1458" and lines["structure"].startswith("laplacian")
    assert float(lines["true residual"]) <= 1e-8 and {"condition", "products", "iterations", "seconds"} <= lines.keys()


@pytest.mark.parallel([1, 2])
def test_the_report_says_when_a_stock_method_did_the_work(command):
    lines = {line[:16].strip(): line[17:] for line in command("solve A", A=gallery.mass(2, 4)).out.splitlines()}
    assert lines["route"].startswith("jacobi: a stock method") and not {"edges", "structure"} & lines.keys()
    facts = command("solve A --json -pc_mrec_method entries", A=ELEMENTS).facts
    assert facts["route"] == "graph" and "the method was given" in facts["reason"]


def test_a_zero_right_hand_side(command):
    assert command("solve A b -o x.npy", A=GREEN, b=np.zeros(42)).status == 0
    assert not np.load("x.npy").any()


def test_a_covariance_rounded_in_a_csv(command):
    np.savetxt("A.csv", gallery.exponential_kernel(60), "%.6g", ",")
    done = command("solve A.csv b -o x.txt --json", b=np.ones(60))
    assert done.facts["structure"] == "inverse"
    assert np.linalg.norm(np.loadtxt("A.csv", delimiter=",") @ np.loadtxt("x.txt") - 1) <= 1e-8 * np.sqrt(60)


def test_petsc_options_are_passed_on_and_not_kept(command):
    before = PETSc.Options().getAll()
    done = command("solve A -ksp_rtol 1e-12 -mrec_pc_type icc -ksp_view -pc_mrec_epss 0.1", A=ELEMENTS)
    assert "type: icc" in done.out and "nothing used -pc_mrec_epss;" in done.err
    assert float(done.out.split("true residual")[-1].split()[0]) <= 1e-12
    assert PETSc.Options().getAll() == before
    facts = command("solve A -ksp_type gmres -pc_type jacobi --json").facts
    assert (facts["ksp_type"], facts["pc_type"], facts["converged"]) == ("gmres", "jacobi", True)
    assert command("recover A -pc_mrec_max_degree 2.5 --json").facts["edges"] <= 1.25 * ELEMENTS.shape[0]


@pytest.mark.parallel([1, 3])
def test_no_convergence_is_a_failure_and_writes_nothing(command):
    done = command("solve A --max-it 2 -o x.txt --json", A=ELEMENTS)
    assert (done.status, done.facts["converged"], done.facts["iterations"]) == (1, False, 2)
    assert "iteration limit" in done.err and os.listdir() == ["A"]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("line", "files", "message"),
    [
        ("solve A", {"A": np.triu(GREEN)}, "not symmetric"),
        ("solve A", {"A": GREEN - 0.9 * np.diag(GREEN.diagonal())}, "indefinite"),
        ("recover A", {"A": np.where(np.arange(42) == 41, np.nan, GREEN)}, "NaN"),
        ("solve A b", {"A": GREEN, "b": np.ones(5)}, "wrong size"),
        ("solve A b", {"A": FREE, "b": np.ones(20)}, "outside the range"),
        ("solve A --structure pinv", {"A": GREEN}, "not the pseudoinverse"),
        ("solve A -pc_mrec_eps 7", {"A": GREEN}, "eps must be between"),
        ("solve A -ksp_max_it 0", {"A": GREEN}, "max_it must be"),
        ("solve A -ksp_type nonesuch", {"A": GREEN}, "nonesuch"),
        ("solve A -mrec_pc_type nonesuch", {"A": GRID}, "nonesuch"),
        ("solve A -o A", {"A": GREEN}, "one of the inputs"),
        ("recover A -o graph.docx", {"A": GREEN}, "should end in"),
        ("recover A -o nowhere/graph.csv", {"A": GREEN}, "directory does not exist"),
        ("recover --resistances A", {"A": GREEN}, "zero diagonal"),
        ("recover A", {}, "No such file"),
    ],
)
def test_a_mistake_gets_one_line(line, files, message, command):
    done = command(line, **files)
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1), done.err
    assert message in done.err and sorted(os.listdir()) == sorted(files)


def test_a_failure_leaves_no_petsc_object_to_the_collector(command):
    gc.collect()
    gc.disable()
    try:
        assert command("solve A", A=np.triu(GREEN)).status == 2
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        assert [thing for thing in gc.garbage if isinstance(thing, PETSc.Object) and thing.handle] == []
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()


def test_usage(command):
    assert "recover" in command("").out
    done = command("solve A --rtol 2")
    assert done.status == 2 and "between 0 and 1" in done.err


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("A", [GREEN, ELEMENTS], ids=["dense", "sparse"])
def test_compare_runs_the_solvers_that_apply(A, command):
    runs = {found["name"]: found for found in command("solve A --compare --json", A=A).facts["comparison"]}
    assert ("cholesky" in runs) == (A is GREEN and WORLD.size == 1)
    assert ("gamg" in runs, "boomeramg_tuned" in runs) == (A is ELEMENTS, A is ELEMENTS and has_package("hypre"))
    assert all(found["converged"] == (found["residual"] <= 1e-8) for found in runs.values())
    assert runs["jacobi"]["converged"] and runs["mrec"]["iterations"] < runs["jacobi"]["iterations"]


@pytest.mark.parallel([1, 2])
def test_the_verdict_names_the_fastest_and_options_that_select_it(command):
    facts = command("solve A --compare --json", A=ELEMENTS).facts
    runs = {found["name"]: found for found in facts["comparison"]}
    assert runs["icc" if WORLD.size == 1 else "block_icc"]["converged"]
    if WORLD.size == 1 or has_package("mumps"):
        assert runs["sparse_cholesky"]["iterations"] == 1
    best = min((found for found in runs.values() if found["converged"]), key=lambda found: found["total"])
    assert facts["fastest"]["name"] == best["name"]
    again = command(f"solve A --json {facts['fastest']['options']}")
    assert again.facts["iterations"] == best["iterations"] and not again.err
    assert command("solve A --compare").out.splitlines()[-1].startswith("fastest: ")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("compiling", "count"), [(0, 1), (100, 2)])
def test_a_comparison_runs_ours_again_if_any_rank_had_to_compile(compiling, count, command, monkeypatch):
    clock, names, run = iter([0, compiling * (WORLD.rank == WORLD.size - 1)]), [], peers.run
    monkeypatch.setattr("petsc_mrec.cli.solve.seconds_compiling", lambda: next(clock))
    monkeypatch.setattr(peers, "warm", lambda comm: None)
    monkeypatch.setattr(peers, "run", lambda name, *given, **more: names.append(name) or run(name, *given, **more))
    assert command("solve A --compare", A=ELEMENTS).status == 0 and names.count("mrec") == count


def test_every_row_has_the_same_tolerance_and_its_own_name(command):
    facts = command("solve A --compare --json -ksp_atol 1e-2 -pc_type jacobi", A=ELEMENTS).facts
    runs = {found["name"]: found for found in facts["comparison"]}
    assert "mrec" not in runs and runs["jacobi (as given)"]["iterations"] == runs["jacobi"]["iterations"]
    assert runs["none"]["converged"] and runs["none"]["residual"] > 1e-6


def test_no_python_runs_between_the_later_iterations_of_a_timed_solve():
    A, calls = as_mat(ELEMENTS), []
    found = peers.run("none", A, peers.random_rhs(A), time_limit=60, watcher=lambda *state: calls.append(state))
    assert found.converged and len(calls) <= 10 < found.iterations / 3 and len(found.history) == found.iterations + 1
    assert found.history[0] == pytest.approx(1) and found.history[-1] <= 1e-8


def test_our_own_run_may_have_a_time_limit():
    A = as_mat(ELEMENTS)
    found = peers.run("mrec", A, peers.random_rhs(A), time_limit=0)
    assert found.failure == "time limit" and found.iterations == 8


def test_a_small_ratio_keeps_its_digits():
    assert "0.0012x" in comparison.table([peers.Run("a", None, solve=1), peers.Run("b", None, solve=0.00123)])


@on_all_rank_counts
def test_a_factorisation_that_would_fill_in_is_not_begun():
    assert comparison.may_factor(as_mat(gallery.grid((30, 30))), widest=100)
    assert not comparison.may_factor(as_mat(gallery.hubs(900)), widest=100)


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [("solve missing", 2, "missing"), ("solve A --rtol 2", 2, "between 0 and 1"), ("solve A --max-it 1", 1, "limit")],
)
def test_an_error_is_json_too(line, status, cause, command):
    done = command(f"{line} --json -pc_type none", A=ELEMENTS)
    assert done.status == status and cause in done.facts["error"] and cause in done.err


def test_the_plotted_spectrum_of_a_singular_operator_is_on_its_range():
    n, L = 800, gallery.hubs(800, 1, grounded=False)
    recovery = recover(L)
    preconditioner = precondition(recovery, parts(recovery)[1], Host())
    K = preconditioner.inverse(np.eye(n) - 1 / n)
    preconditioner.destroy()
    root = np.linalg.cholesky(L.toarray()[1:, 1:])
    root = np.vstack([-root.sum(axis=0), root])
    truth, drawn = np.linalg.eigvalsh(root.T @ K @ root), plots._ritz_values(recovery)["preconditioned"]
    assert drawn[-1] / drawn[0] == pytest.approx(truth[-1] / truth[0], rel=0.01)


@on_all_rank_counts
def test_guesses_are_reported_and_rows_are_numbered_as_in_the_file(command):
    def write(name, text):
        on_first(WORLD, "writing", lambda: Path(name).write_text(text))

    write("A.csv", "row,col,value\n0,0,4\n1,0,-1\n1,1,4\n")
    write("b.csv", "0\n3.0\n3.0\n")
    out = command("solve A.csv b.csv -o x.npy").out
    assert "only one triangle" in out and "b.csv: its first line" in out and np.allclose(np.load("x.npy"), 1)
    write("A.mtx", "%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 1.5\n")
    assert "--format edges" in command("solve A.mtx").err
    assert command("recover A.mtx --format edges --json").facts["edges"] == 1
    assert command("recover W --format adjacency --json", W=np.array([[0, 2.0], [2, 0]])).facts["edges"] == 1
    write("A.mtx", "%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n1 1 1\n2 2 -1\n3 3 1\n")
    assert "in row 2 " in command("solve A.mtx").err


@on_all_rank_counts
def test_a_peer_that_fails_is_reported(command):
    A = as_mat(ELEMENTS)
    stopped = peers.run("none", A, peers.random_rhs(A), time_limit=0)
    assert stopped.failure == "time limit" and stopped.residual > 1e-8
    assert "not converged: time limit" in comparison.table([stopped])
    if WORLD.size == 1:
        A = as_mat(-GREEN)
        assert "not positive definite" in peers.run("cholesky", A, peers.random_rhs(A)).failure


@on_all_rank_counts
def test_recover_writes_the_hidden_graph(command):
    assert command("recover A -o graph.mrec --json", A=GREEN).facts["edges"] == 71
    assert abs(load("graph.mrec").to_scipy() - GRID).max() < 1e-8
    facts = command("solve A -pc_mrec_load graph.mrec --json").facts
    assert facts["converged"] and facts["iterations"] <= 2


def test_resistances_with_labels(command):
    with open("R.csv", "w") as file:
        file.write("Ohms\n;x;y;z\nx;0;0,5;2,5\ny;0,5;0;2\nz;2,5;2;0\n")
    with open("pairs.csv", "w") as file:
        file.write("from,to,resistance\nx,y,0.5\nx,z,2.5\ny,z,2\n")
    for name in ("R.csv", "pairs.csv"):
        assert command(f"recover --resistances {name} -o graph.csv").status == 0
        rows = np.loadtxt("graph.csv", str, delimiter=",", skiprows=1)
        assert rows[:, :2].tolist() == [["x", "y"], ["y", "z"]]
        assert rows[:, 2].astype(float) == pytest.approx([2, 0.5])


def test_the_picture_has_its_panels(command):
    matplotlib = pytest.importorskip("matplotlib")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert command("solve A --plot picture.svg", A=gallery.pseudoinverse(FREE)).status == 0
    with open("picture.svg") as file:
        text = file.read()
    assert all(
        words in text for words in ("Convergence", "preconditioned: ratio of extremes 1<", "20 vertices, 31 edges")
    )


def test_a_graph_with_no_edges_can_be_drawn(command):
    pytest.importorskip("matplotlib")
    assert command("recover A --plot", A=np.eye(1)).status == 0
    with open("petsc-mrec.png", "rb") as file:
        assert file.read(4) == b"\x89PNG"


@pytest.mark.parallel([1, 2])
def test_demo(command):
    green, elements = command("demo --scale 0.02 --json").facts["problems"]
    assert green["exact"] and green["solvers"][0]["iterations"] <= 2
    assert [found["name"].split()[0] for found in green["solvers"]] == ["mrec", "jacobi", "cholesky"]
    assert all(found["residual"] <= 1e-8 for found in green["solvers"] + elements["solvers"][:2])
    assert "gamg" in [found["name"] for found in elements["solvers"]]


def test_progress_shows_on_a_terminal_and_is_erased(monkeypatch):
    screen, terminal = pty.openpty()
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_SHOWING", 0.01)
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        shown = b""
        with progress.Progress() as bar:
            bar("round 1: 25 of 100 rows open")
            while b"rows open" not in shown:
                shown += os.read(screen, 4096)
        stream.write("end")
        stream.flush()
        while not shown.endswith(b"end"):
            shown += os.read(screen, 4096)
    os.close(screen)
    assert b"[" + b"#" * 15 + b" " * 5 + b"]" in shown and shown.endswith(b"\r\x1b[Kend")


def test_as_a_process_it_starts_petsc_only_when_needed(tmp_path):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PMI", "OMPI_MCA_ess"))}

    def run(*words):
        line = [sys.executable, "-X", "importtime", "-m", "petsc_mrec", *words]
        return subprocess.run(line, capture_output=True, text=True, env=environment, timeout=300, check=True)

    assert "petsc4py" not in run("--help").stderr
    np.save(tmp_path / "A.npy", GREEN)
    out = run("solve", str(tmp_path / "A.npy"), "-ksp_converged_reason", "-log_view").stdout
    assert "CONVERGED_RTOL" in out and "MRecRecover" in out
