"""Newton without a Jacobian, on residuals with kinks, mixed units, hubs, dense terms and a limited domain."""

import numpy as np
import pytest
import residuals
import scipy.sparse as sp
from support import WORLD, PETSc, context, on_all_rank_counts, on_one_and_two, options, whole

from petsc_mrec import compat
from petsc_mrec.graphs import sparse
from petsc_mrec.pc import solves
from petsc_mrec.strategy import request


class Run:
    """One SNES on a problem of `residuals`, with what the PC has reported and the states that the residual has seen."""

    def __init__(self, problem, text="", prepare=None, dm=None):
        self.problem, self.lines, self.states = problem, [], []
        self.x = dm.createGlobalVec() if dm else PETSc.Vec().createMPI(len(problem.start))
        self.mine = slice(*self.x.getOwnershipRange())
        self.x.array_w[:] = problem.start[self.mine]
        self.snes = PETSc.SNES().create()
        if dm:
            self.snes.setDM(dm)
        self.snes.setFunction(self._residual, self.x.duplicate())
        if prepare:
            prepare(self)
        with options(f"-snes_mf -pc_type mrec -snes_rtol 1e-8 {text}"):
            self.snes.setFromOptions()
            self.pc = context(self.snes.getKSP())
            self.pc.configure(monitor=self.lines.append)
            self.snes.solve(None, self.x)
        self.lines = WORLD.bcast(self.lines)

    def _residual(self, snes, u, f):
        self.states.append(state := whole(u))
        with np.errstate(invalid="ignore"):
            f.setArray(self.problem.residual(state)[self.mine])

    def assert_solved(self, most):
        """By the residual itself, in at `most` so many iterations a step."""
        before, after = (np.linalg.norm(self.problem.residual(u)) for u in (self.problem.start, whole(self.x)))
        assert self.snes.getConvergedReason() > 0 and after < 1e-5 * before
        assert self.snes.getLinearSolveIterations() <= most * self.snes.getIterationNumber()

    def count(self, words):
        return sum(words in line for line in self.lines)

    @property
    def matrix(self):
        return sp.vstack(WORLD.allgather(sparse.from_mat(self.pc.recovery.decoded)), "csr")


ONE_STEP, FRESH = "-snes_type ksponly", "-pc_mrec_keep false"


@on_all_rank_counts
@pytest.mark.parametrize(
    ("problem", "products"),
    [
        (lambda: residuals.upwind_diffusion(50), 45),
        (lambda: residuals.upwind_diffusion(50, shuffled=True), 170),
        (lambda: residuals.shallow_water(24), 150),
        (lambda: residuals.shallow_water(24, depth=4000.0), 150),
        (lambda: residuals.transport(3000), 170),
        (lambda: residuals.network(3000), 1100),
    ],
    ids=["level", "shuffled", "minmod", "units", "one way", "hubs"],
)
def test_a_rough_residual_is_solved(problem, products):
    first = Run(problem(), ONE_STEP)
    assert first.pc.route != "none" and first.pc.recovery.products <= products
    Run(problem()).assert_solved(45)


@on_one_and_two
@pytest.mark.parametrize("shuffled", [False, True])
def test_the_values_are_those_of_the_true_state(shuffled):
    problem = residuals.convected(40, shuffled)
    run = Run(problem, ONE_STEP)
    truth = problem.jacobian(problem.start)
    wrong = np.asarray(abs(run.matrix - truth).sum(axis=1) > 1e-5 * abs(truth).sum(axis=1))
    assert wrong.sum() <= 4


@on_one_and_two
def test_entries_that_vanish_at_the_guess_need_no_second_search():
    run = Run(residuals.convected(40), FRESH)
    run.assert_solved(25)
    assert run.count("colours leave") == run.snes.getIterationNumber() > 2


@on_all_rank_counts
@pytest.mark.parametrize(
    "problem",
    [lambda: residuals.mean_field(40, 1), lambda: residuals.mean_field(40, 3, shuffled=True), residuals.bordered],
    ids=["rank 1", "rank 3", "bordered"],
)
def test_dense_terms_are_set_apart_and_remembered(problem):
    """The sparse part is singular in each."""
    run = Run(problem(), FRESH)
    run.assert_solved(40)
    assert run.snes.getIterationNumber() > 1 and run.pc.recovery.products <= 60
    assert np.diff(run.matrix.indptr).max() <= 30 and np.diff(run.matrix.tocsc().indptr).max() <= 30


def test_a_faint_dense_term_is_left_out():
    run = Run(residuals.radiative(50))
    run.assert_solved(15)
    assert run.matrix.nnz <= 5 * 2500


@on_one_and_two
def test_a_jacobian_that_is_not_sparse_is_found_out_once(capfd, monkeypatch):
    searches, search = [], request.approximated
    monkeypatch.setattr(request, "approximated", lambda *a, **k: searches.append(1) or search(*a, **k))
    run = Run(residuals.spectral(2000), FRESH)
    run.assert_solved(60)
    assert run.pc.route == "none" and run.snes.getIterationNumber() > 2
    said = WORLD.bcast(capfd.readouterr().err)
    assert len(searches) == 1
    assert said.count("no preconditioner") == 1 and "rows are full" in said and "symmetric" not in said


def test_a_small_dense_jacobian_is_read_whole():
    Run(residuals.spectral(200), FRESH).assert_solved(2)


def on_dmda(sizes, dof, **keywords):
    """A reaction between a node's unknowns, and diffusion, in the DM's own numbering."""
    dm = PETSc.DMDA().create(sizes, dof=dof, stencil_width=1, stencil_type="star", **keywords)
    pattern = sp.vstack(WORLD.allgather(sparse.ones_at(sparse.from_mat(dm.createMat()))), "csr")
    A = sp.diags(np.diff(pattern.indptr) + 0.1) - pattern
    return dm, residuals.Problem(lambda u: A @ u + u**3 - 1, np.zeros(A.shape[0]), pattern)


@on_all_rank_counts
@pytest.mark.parametrize(
    ("sizes", "dof", "keywords", "colours"),
    [((20, 20), 4, {}, 20), ((8, 8, 8), 1, {}, 27), ((21, 17), 1, {"boundary_type": ("periodic",) * 2}, 13)],
)
@pytest.mark.parametrize("kind", ["mrec", "mrec_sparse"])
def test_a_dmda_gives_the_pattern(sizes, dof, keywords, colours, kind):
    dm, problem = on_dmda(sizes, dof, **keywords)
    run = Run(problem, f"{ONE_STEP} -pc_type {kind}", dm=dm)
    assert run.pc.recovery.products <= colours + 9 and run.count("leave 0 rows") == run.count("decoding") == 1


@on_all_rank_counts
@pytest.mark.parametrize("is_whole", [True, False])
def test_a_preallocated_matrix_gives_the_pattern_if_it_holds(is_whole):
    problem = residuals.convected(40, shuffled=True)
    pattern = problem.pattern if is_whole else sp.csr_matrix(sp.eye(1600) + sp.eye(1600, k=1))

    def prepare(run):
        rows = sp.csr_matrix(pattern[run.mine]).sorted_indices()
        arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        run.snes.setJacobian(None, PETSc.Mat().createAIJ((run.x.getSizes(),) * 2, csr=arrays))

    run = Run(problem, ONE_STEP, prepare)
    assert (run.pc.recovery.products <= 25) == is_whole
    assert abs(run.matrix - problem.jacobian(problem.start)).max() < 1e-5


@on_one_and_two
@pytest.mark.parametrize("how", ["nan", "flag", "raise"])
def test_a_perturbation_that_leaves_the_domain_is_shortened(how):
    """The residual is defined only where neighbours differ little."""
    inner, hosts = residuals.convected(30), []

    def residual(u):
        if np.abs(np.diff(u)).max() > 2e-4 and np.abs(u).max() < 2e-3:
            if how == "raise":
                raise ValueError("an element is inverted")
            if how == "nan":
                return u * np.nan
            compat.call("SNESSetFunctionDomainError", hosts[0])
        return inner.residual(u)

    run = Run(inner._replace(residual=residual), prepare=lambda run: hosts.append(run.snes))
    run.assert_solved(25)
    assert run.pc.route != "none"


@pytest.mark.parametrize(("text", "farthest"), [("", 1e-3), ("-pc_mrec_perturbation 0", 1e-4)])
def test_fractions_stay_between_zero_and_one(text, farthest):
    problem = residuals.convected(30)._replace(start=np.repeat([0.0, 1.0, 0.3], 300))
    run = Run(problem, f"{ONE_STEP} {text}")
    states = np.array(run.states[:-1])
    assert states.min() > -1e-6 and states.max() < 1 + 1e-4 and np.abs(states - problem.start).max() < 1.1 * farthest


def test_the_bounds_of_a_variational_inequality_are_kept():
    problem = residuals.convected(30)._replace(start=np.full(900, 0.5))

    def prepare(run):
        lower, upper = run.x.duplicate(), run.x.duplicate()
        lower.set(0.5 - 1e-5), upper.set(100)
        run.snes.setVariableBounds(lower, upper)

    run = Run(problem, "-snes_type vinewtonrsls -snes_max_it 1", prepare)
    assert np.min(run.states) > 0.5 - 2e-5 and run.pc.route is not None


@on_one_and_two
def test_the_hosts_state_is_left_as_it_was():
    run = Run(problem := residuals.convected(30), ONE_STEP)
    run.x.array_w[:] = problem.start[run.mine] + 0.1
    jacobian, f, v, image = run.snes.getJacobian()[0], run.snes.getFunction()[0], run.x.duplicate(), run.x.duplicate()
    run.snes.computeFunction(run.x, f)
    jacobian.assemble()
    v.setRandom()
    before = [each.array_r.copy() for each in (run.x, f, jacobian.mult(v, image) or image)]
    run.pc.reset(None)
    run.snes.getKSP().getPC().setUp()
    assert run.pc.recovery.products > 10
    for vector, old in zip((run.x, f, jacobian.mult(v, image) or image), before, strict=True):
        assert np.array_equal(vector.array_r, old)


@on_one_and_two
def test_a_jacobian_of_another_function_is_probed_as_it_is():
    run = Run(problem := residuals.convected(30), ONE_STEP)
    run.snes.computeFunction(run.x, run.snes.getFunction()[0])
    (jacobian := run.snes.getJacobian()[0]).assemble()
    jacobian.shift(5.0)
    run.pc.reset(None)
    run.snes.getKSP().getPC().setUp()
    truth = problem.jacobian(whole(run.x)) + 5 * sp.eye(900)
    assert abs(run.matrix - truth).max() < 1e-3 * abs(truth).max()


def test_the_roundoff_of_a_fine_mesh_does_not_stall_newton():
    run = Run(residuals.bratu(20_000))
    assert run.snes.getConvergedReason() > 0 and run.snes.getIterationNumber() <= 8


@pytest.mark.parametrize("raises", [False, True])
def test_a_refinement_that_leaves_the_domain_is_left_out(raises, monkeypatch):
    inner, plain, images = residuals.bratu(20_000), solves.accurate_product, []

    def refining(*arguments):
        images.append("under way")
        images[-1] = plain(*arguments)
        return images[-1]

    def residual(u):
        if not (images and isinstance(images[-1], str)):
            return inner.residual(u)
        if raises:
            raise ValueError("an element is inverted")
        return u * np.nan

    monkeypatch.setattr(solves, "accurate_product", refining)
    run = Run(inner._replace(residual=residual), "-snes_max_it 3")
    assert images and all(image is None for image in images)
    assert run.snes.getIterationNumber() == 3 and np.isfinite(whole(run.x)).all()


@on_one_and_two
def test_a_null_space_that_noise_has_hidden_is_not_magnified():
    """A saddle point whose multipliers are fixed only up to a constant."""
    D, rng = residuals.grid_steps(14), np.random.default_rng(0)
    k, force = D.shape[0], rng.normal(size=D.shape[0])

    def residual(x):
        return np.r_[np.sinh(x[:k]) + D @ x[k:] / 3 - force, D.T @ np.sin(x[:k]) / 7]

    (run := Run(residuals.Problem(residual, rng.random(k + 196) / 3, None))).assert_solved(12)
    (b := run.x.duplicate()).set(1)
    run.snes.getKSP().getPC().apply(b, run.x)
    assert run.x.norm() < 1e5 * b.norm() or not compat.has_package("mumps")


@pytest.mark.parallel([2])
def test_a_parallel_snes_with_serial_vectors_goes_on_unpreconditioned():
    """Each rank then solves alone, so a preconditioner that joined them would leave some waiting for ever."""
    if compat.VERSION >= (3, 19):
        pytest.skip("PETSc refuses that itself")
    x, snes = PETSc.Vec().createSeq(10, comm=PETSc.COMM_SELF), PETSc.SNES().create()
    snes.setFunction(lambda _, u, f: f.setArray(np.exp(u.array_r) - np.arange(2, 12)), x.duplicate())
    with options("-snes_mf -pc_type mrec"):
        snes.setFromOptions()
        snes.solve(None, x)
    assert snes.getConvergedReason() > 0 and "different communicators" in context(snes.getKSP()).reason
