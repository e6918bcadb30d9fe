! The covariance min(s, t) of Brownian motion: a dense matrix whose inverse is a grounded path.
! The program knows nothing of petsc_mrec.
!
!   mpif90 -ffree-line-length-none green_matrix.F90 -o green_matrix $(pkg-config --cflags --libs petsc)
!   mpiexec -n 2 petsc-mrec exec ./green_matrix -ksp_type cg -pc_type mrec -ksp_view
program green_matrix
#include <petsc/finclude/petscksp.h>
  use petscksp
  implicit none

  PetscInt, parameter    :: n = 400
  PetscScalar, parameter :: one = 1
  PetscReal, parameter   :: rtol = 1d-8
  Mat                    :: A
  Vec                    :: x, b, r
  KSP                    :: ksp
  PetscInt               :: i, j, first, last, iterations
  PetscScalar            :: covariance
  PetscReal              :: residual, size
  PetscErrorCode         :: ierr
  character(len=80)      :: line

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
  PetscCallA(MatSetSizes(A, PETSC_DECIDE, PETSC_DECIDE, n, n, ierr))
  PetscCallA(MatSetType(A, MATDENSE, ierr))
  PetscCallA(MatSetUp(A, ierr))
  PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
  do j = 0, n - 1
    do i = first, last - 1
      covariance = (min(i, j) + one)**2 / n**2
      PetscCallA(MatSetValue(A, i, j, covariance, INSERT_VALUES, ierr))
    end do
  end do
  PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  PetscCallA(MatCreateVecs(A, x, b, ierr))
  PetscCallA(VecDuplicate(b, r, ierr))
  PetscCallA(VecSet(b, one, ierr))

  PetscCallA(KSPCreate(PETSC_COMM_WORLD, ksp, ierr))
  PetscCallA(KSPSetOperators(ksp, A, A, ierr))
  PetscCallA(KSPSetNormType(ksp, KSP_NORM_UNPRECONDITIONED, ierr))
  PetscCallA(KSPSetTolerances(ksp, rtol, PETSC_DEFAULT_REAL, PETSC_DEFAULT_REAL, PETSC_DEFAULT_INTEGER, ierr))
  PetscCallA(KSPSetFromOptions(ksp, ierr))
  PetscCallA(KSPSolve(ksp, b, x, ierr))

  PetscCallA(KSPGetIterationNumber(ksp, iterations, ierr))
  PetscCallA(MatMult(A, x, r, ierr))
  PetscCallA(VecAXPY(r, -one, b, ierr))
  PetscCallA(VecNorm(r, NORM_2, residual, ierr))
  PetscCallA(VecNorm(b, NORM_2, size, ierr))
  write (line, '("iterations ", i0, " residual ", es9.3)') iterations, residual / size
  PetscCallA(PetscPrintf(PETSC_COMM_WORLD, trim(line)//new_line('a'), ierr))

  PetscCallA(KSPDestroy(ksp, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(VecDestroy(x, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(VecDestroy(r, ierr))
  PetscCallA(PetscFinalize(ierr))
end program green_matrix
