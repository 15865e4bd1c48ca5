! Steps the heat equation u' = f + u'' on a rod by backward Euler. After a death it goes on from its latest restart point.
!
!   rpipe-run -n 4 --restarts 1 --state-dir state ./fortran_heat -steps 20000 -ksp_rpipe_fail 1@5/18000 -ksp_rpipe_fail_mode kill
!
! Its options are -n ROWS and -steps K. It appends each step's number of iterations to the file iterations.txt.
program fortran_heat
#include <petsc/finclude/petscksp.h>
  use, intrinsic :: iso_c_binding, only: c_sizeof
  use petscksp
  use rpipe
  implicit none

  PetscScalar, parameter :: mass = 0.01d0, heating = 1, two = 2, minus_one = -1
  PetscInt, parameter :: one = 1
  Vec, target :: u
  PetscInt, target :: step
  PetscInt :: n, steps, iterations
  PetscMPIInt :: rank
  integer :: history
  PetscBool :: given
  PetscErrorCode :: ierr
  PetscReal :: norm
  Mat :: A
  Vec :: b
  KSP :: solver
  character(80) :: line

  PetscCallA(PetscInitialize(ierr))
  PetscCallA(RPipeRegister(ierr))
  n = 1000
  steps = 100
  PetscCallA(PetscOptionsGetInt(PETSC_NULL_OPTIONS, PETSC_NULL_CHARACTER, '-n', n, given, ierr))
  PetscCallA(PetscOptionsGetInt(PETSC_NULL_OPTIONS, PETSC_NULL_CHARACTER, '-steps', steps, given, ierr))
  call Assemble()
  PetscCallA(MatCreateVecs(A, u, b, ierr))
  PetscCallA(KSPCreate(PETSC_COMM_WORLD, solver, ierr))
  PetscCallA(KSPSetOperators(solver, A, A, ierr))
  PetscCallA(KSPSetType(solver, 'rpipecg', ierr))
  PetscCallA(KSPSetErrorIfNotConverged(solver, PETSC_TRUE, ierr))
  PetscCallA(KSPSetFromOptions(solver, ierr))
  PetscCallMPIA(MPI_Comm_rank(PETSC_COMM_WORLD, rank, ierr))
  if (rank == 0) open (newunit=history, file='iterations.txt', position='append')

  step = 0
  PetscCallA(RPipeKeepData('step', step, c_sizeof(step), ierr))
  PetscCallA(RPipeKeepVec('u', u, ierr))
  do while (step < steps)
    PetscCallA(RPipeRestartPoint(PETSC_COMM_WORLD, ierr))
    PetscCallA(VecSet(b, heating*sin(0.01d0*step), ierr))
    PetscCallA(VecAXPY(b, mass, u, ierr))
    PetscCallA(KSPSolve(solver, b, u, ierr))
    PetscCallA(KSPGetIterationNumber(solver, iterations, ierr))
    step = step + 1
    if (rank == 0) write (history, *) step, iterations
  end do

  PetscCallA(VecNorm(u, NORM_2, norm, ierr))
  write (line, '(a, i0, a, es23.16)') '|u| after ', steps, ' steps: ', norm
  PetscCallA(PetscPrintf(PETSC_COMM_WORLD, trim(line)//new_line('a'), ierr))
  PetscCallA(KSPDestroy(solver, ierr))
  PetscCallA(VecDestroy(u, ierr))
  PetscCallA(VecDestroy(b, ierr))
  PetscCallA(MatDestroy(A, ierr))
  PetscCallA(PetscFinalize(ierr))

contains

  subroutine Assemble()
    PetscInt :: row, first, last

    PetscCallA(MatCreate(PETSC_COMM_WORLD, A, ierr))
    PetscCallA(MatSetSizes(A, PETSC_DECIDE*one, PETSC_DECIDE*one, n, n, ierr))
    PetscCallA(MatSetUp(A, ierr))
    PetscCallA(MatGetOwnershipRange(A, first, last, ierr))
    do row = first, last - one
      PetscCallA(MatSetValue(A, row, row, two + mass, INSERT_VALUES, ierr))
      if (row > 0) then
        PetscCallA(MatSetValue(A, row, row - one, minus_one, INSERT_VALUES, ierr))
      end if
      if (row < n - one) then
        PetscCallA(MatSetValue(A, row, row + one, minus_one, INSERT_VALUES, ierr))
      end if
    end do
    PetscCallA(MatAssemblyBegin(A, MAT_FINAL_ASSEMBLY, ierr))
    PetscCallA(MatAssemblyEnd(A, MAT_FINAL_ASSEMBLY, ierr))
  end subroutine
end program
