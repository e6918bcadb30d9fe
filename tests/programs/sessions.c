/* A host that initialises PETSc three times, and uses PCs from a second thread. Each solve prints its residual.
   It cites a paper and frees memory, which gives it its own copies of the variables that those macros name. */
#include <petscksp.h>
#include <pthread.h>

static KSP ksp;
static Vec x, b;

static PetscErrorCode solve(void)
{
  Mat       A;
  Vec       r;
  PetscReal norm;
  PetscInt  iterations;

  PetscFunctionBeginUser;
  PetscCall(KSPSolve(ksp, b, x));
  PetscCall(KSPGetOperators(ksp, &A, NULL));
  PetscCall(VecDuplicate(b, &r));
  PetscCall(MatResidual(A, b, x, r));
  PetscCall(VecNorm(r, NORM_INFINITY, &norm));
  PetscCall(KSPGetIterationNumber(ksp, &iterations));
  PetscCall(PetscPrintf(PETSC_COMM_WORLD, "iterations %d residual %g\n", (int)iterations, (double)norm));
  PetscCall(VecDestroy(&r));
  PetscFunctionReturn(0);
}

static void *work(void *unused)
{
  PC other;

  PetscCallAbort(PETSC_COMM_SELF, PCCreate(PETSC_COMM_SELF, &other));
  PetscCallAbort(PETSC_COMM_SELF, PCSetType(other, PCNONE));
  PetscCallAbort(PETSC_COMM_SELF, PCDestroy(&other));
  PetscCallAbort(PETSC_COMM_SELF, solve());
  return unused;
}

static PetscErrorCode session(int argc, char **argv, PetscInt n)
{
  Mat       A;
  PetscInt  lo, hi;
  PetscInt *work_space;
  pthread_t worker;

  PetscCall(PetscInitialize(&argc, &argv, NULL, NULL));
  PetscCall(PetscCitationsRegister("@misc{host, title = {The host}}\n", NULL));
  PetscCall(PetscMalloc1(4, &work_space));
  PetscCall(PetscFree(work_space));
  for (int count = 0; count < 300; count++) { /* more than PetscRegisterFinalize has places */
    PC unused;

    PetscCall(PCCreate(PETSC_COMM_SELF, &unused));
    PetscCall(PCSetType(unused, "mrec"));
    PetscCall(PCDestroy(&unused));
  }
  PetscCall(MatCreateAIJ(PETSC_COMM_WORLD, PETSC_DECIDE, PETSC_DECIDE, n, n, 3, NULL, 2, NULL, &A));
  PetscCall(MatGetOwnershipRange(A, &lo, &hi));
  for (PetscInt i = lo; i < hi; i++)
    for (PetscInt j = PetscMax(i - 1, 0); j < PetscMin(i + 2, n); j++) PetscCall(MatSetValue(A, i, j, i == j ? 2.01 : -1, INSERT_VALUES));
  PetscCall(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY));
  PetscCall(MatCreateVecs(A, &x, &b));
  PetscCall(VecSet(b, 1));
  PetscCall(KSPCreate(PETSC_COMM_WORLD, &ksp));
  PetscCall(KSPSetOperators(ksp, A, A));
  PetscCall(KSPSetTolerances(ksp, 1e-12, PETSC_DEFAULT, PETSC_DEFAULT, PETSC_DEFAULT));
  PetscCall(KSPSetFromOptions(ksp));
  pthread_create(&worker, NULL, work, NULL);
  pthread_join(worker, NULL);
  PetscCall(solve());
  PetscCall(KSPDestroy(&ksp));
  PetscCall(MatDestroy(&A));
  PetscCall(VecDestroy(&x));
  PetscCall(VecDestroy(&b));
  return PetscFinalize();
}

int main(int argc, char **argv)
{
  int provided;

  MPI_Init_thread(&argc, &argv, MPI_THREAD_SERIALIZED, &provided);
  for (int count = 1; count <= 3; count++)
    if (session(argc, argv, 200 * count)) return 1;
  return MPI_Finalize();
}
