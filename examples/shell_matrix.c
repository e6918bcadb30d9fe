/* A matrix-free diffusion operator with a jump in its coefficient. The program knows nothing of petsc_mrec.

     mpicc shell_matrix.c -o shell_matrix $(pkg-config --cflags --libs petsc) -lm
     mpiexec -n 2 petsc-mrec exec ./shell_matrix -ksp_type cg -pc_type mrec -ksp_view

   -side N sets the size of the grid. -wind W adds advection, which makes the operator unsymmetric. */
#include <petscdmda.h>
#include <petscksp.h>

typedef struct {
  DM        grid;
  PetscInt  side;
  PetscReal wind;
} Problem;

/* At the midpoint of two nodes, given the sums of their indices. */
static PetscReal conductivity(PetscInt side, PetscInt i2, PetscInt j2)
{
  return (4 * (i2 + 1) / side + 4 * (j2 + 1) / side) % 3 ? 1.0 : 1e3;
}

static PetscErrorCode multiply(Mat A, Vec x, Vec y)
{
  const PetscInt steps[4][2] = {{1, 0}, {-1, 0}, {0, 1}, {0, -1}};
  Problem       *problem;
  DMDALocalInfo  own;
  Vec            local;
  PetscScalar  **u, **f;

  PetscFunctionBeginUser;
  PetscCall(MatShellGetContext(A, &problem));
  PetscCall(DMDAGetLocalInfo(problem->grid, &own));
  PetscCall(DMGetLocalVector(problem->grid, &local));
  PetscCall(VecZeroEntries(local)); /* the ghosts beyond the boundary stay zero */
  PetscCall(DMGlobalToLocal(problem->grid, x, INSERT_VALUES, local));
  PetscCall(DMDAVecGetArrayRead(problem->grid, local, &u));
  PetscCall(DMDAVecGetArray(problem->grid, y, &f));
  for (PetscInt j = own.ys; j < own.ys + own.ym; j++) {
    for (PetscInt i = own.xs; i < own.xs + own.xm; i++) {
      f[j][i] = problem->wind * (u[j][i] - u[j][i - 1]);
      for (int s = 0; s < 4; s++) {
        const PetscInt di = steps[s][0], dj = steps[s][1];
        f[j][i] += conductivity(problem->side, 2 * i + di, 2 * j + dj) * (u[j][i] - u[j + dj][i + di]);
      }
    }
  }
  PetscCall(DMDAVecRestoreArray(problem->grid, y, &f));
  PetscCall(DMDAVecRestoreArrayRead(problem->grid, local, &u));
  PetscCall(DMRestoreLocalVector(problem->grid, &local));
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  Problem   problem = {NULL, 48, 0.0};
  Mat       A;
  Vec       x, b, r;
  KSP       ksp;
  PetscInt  rows, iterations;
  PetscReal residual, size;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscOptionsGetInt(NULL, NULL, "-side", &problem.side, NULL));
  PetscCall(PetscOptionsGetReal(NULL, NULL, "-wind", &problem.wind, NULL));
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_GHOSTED, DM_BOUNDARY_GHOSTED, DMDA_STENCIL_STAR, problem.side,
                         problem.side, PETSC_DECIDE, PETSC_DECIDE, 1, 1, NULL, NULL, &problem.grid));
  PetscCall(DMSetUp(problem.grid));
  PetscCall(DMCreateGlobalVector(problem.grid, &x));
  PetscCall(VecDuplicate(x, &b));
  PetscCall(VecDuplicate(x, &r));
  PetscCall(VecSet(b, 1.0));
  PetscCall(VecGetLocalSize(x, &rows));
  PetscCall(MatCreateShell(PETSC_COMM_WORLD, rows, rows, PETSC_DETERMINE, PETSC_DETERMINE, &problem, &A));
  PetscCall(MatShellSetOperation(A, MATOP_MULT, (void (*)(void))multiply));

  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED));
  PetscCall(KSPSetTolerances(ksp, 1e-8, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetFromOptions(ksp));
  PetscCall(KSPSolve(ksp, b, x));

  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(MatMult(A, x, r));
  PetscCall(VecAXPY(r, -1.0, b));
  PetscCall(VecNorm(r, NORM_2, &residual));
  PetscCall(VecNorm(b, NORM_2, &size));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "iterations %d residual %.3e\n", (int)iterations, (double)(residual / size)));

  PetscCall(MatDestroy(&A));
  PetscCall(KSPDestroy(&ksp));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  PetscCall(VecDestroy(&r));
  PetscCall(DMDestroy(&problem.grid));
  PetscCall(PetscFinalize());
  return 0;
}
