/* Bratu's problem, -div grad u = 6 exp(u) on the unit square, with a residual and no Jacobian. The program knows
   nothing of petsc_mrec.

     mpicc residual_only.c -o residual_only $(pkg-config --cflags --libs petsc) -lm
     mpiexec -n 2 petsc-mrec exec ./residual_only -snes_mf -pc_type mrec

   -da_refine K halves the mesh K times. */
#include <petscdmda.h>
#include <petscsnes.h>

/* The solution is zero beyond the edges of the grid. */
static PetscErrorCode residual(DMDALocalInfo *own, void *state, void *result, void *context)
{
  PetscScalar   **u = (PetscScalar **)state, **f = (PetscScalar **)result;
  const PetscReal h = 1.0 / (own->mx + 1);

  PetscFunctionBeginUser;
  for (PetscInt j = own->ys; j < own->ys + own->ym; j++)
    for (PetscInt i = own->xs; i < own->xs + own->xm; i++) {
      PetscScalar around = (i > 0 ? u[j][i - 1] : 0) + (i + 1 < own->mx ? u[j][i + 1] : 0);
      around += (j > 0 ? u[j - 1][i] : 0) + (j + 1 < own->my ? u[j + 1][i] : 0);
      f[j][i] = 4 * u[j][i] - around - 6 * h * h * PetscExpScalar(u[j][i]);
    }
  PetscFunctionReturn(0);
}

int main(int argc, char **argv)
{
  SNES      snes;
  DM        grid;
  Vec       u;
  PetscInt  steps, evaluations;
  PetscReal highest;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(DMDACreate2d(PETSC_COMM_WORLD, DM_BOUNDARY_NONE, DM_BOUNDARY_NONE, DMDA_STENCIL_STAR, 129, 129, PETSC_DECIDE,
                         PETSC_DECIDE, 1, 1, NULL, NULL, &grid));
  PetscCall(DMSetFromOptions(grid));
  PetscCall(DMSetUp(grid));
  PetscCall(DMDASNESSetFunctionLocal(grid, INSERT_VALUES, residual, NULL));
  PetscCall(DMCreateGlobalVector(grid, &u));

  PetscCall(SNESCreate(PETSC_COMM_WORLD, &snes));
  PetscCall(SNESSetDM(snes, grid));
  PetscCall(SNESSetFromOptions(snes));
  PetscCall(SNESSolve(snes, NULL, u));

  PetscCall(SNESGetIterationNumber(snes, &steps));
  PetscCall(SNESGetNumberFunctionEvals(snes, &evaluations));
  PetscCall(VecMax(u, NULL, &highest));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "%d Newton steps, %d evaluations, max u = %.4f\n", (int)steps, (int)evaluations,
                        (double)highest));

  PetscCall(SNESDestroy(&snes));
  PetscCall(VecDestroy(&u));
  PetscCall(DMDestroy(&grid));
  PetscCall(PetscFinalize());
  return 0;
}
