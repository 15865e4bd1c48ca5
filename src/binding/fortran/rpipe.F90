! Restart points for Fortran programs. include/rpipe.h has each routine's contract.
! What is kept must have the TARGET attribute, since RPipeRestartPoint() reads and overwrites it through its address.
module rpipe
#include <petsc/finclude/petscvec.h>
  use, intrinsic :: iso_c_binding
  use, intrinsic :: iso_fortran_env, only: error_unit
  use petscvec, only: tVec, PETSC_ERR_ARG_WRONG
  implicit none
  private
  public :: RPipeRegister, RPipeKeepData, RPipeKeepVec, RPipeForget, RPipeRestartPoint

  ! RPipeKeepData(name, data, bytes, ierr), for a scalar or a contiguous array of any type
  interface RPipeKeepData
    module procedure KeepData32, KeepData64
  end interface

  ! RPipeRestartPoint(comm, restored, ierr), or RPipeRestartPoint(comm, ierr)
  interface RPipeRestartPoint
    module procedure PointTelling, PointSilent
  end interface

  interface
    integer(c_int) function CRegister() bind(c, name='RPipeRegister')
      import :: c_int
    end function

    integer(c_int) function CKeepData(name, data, bytes) bind(c, name='RPipeKeepData')
      import :: c_char, c_int, c_ptr, c_size_t
      character(kind=c_char), intent(in) :: name(*)
      type(c_ptr), value :: data
      integer(c_size_t), value :: bytes
    end function

    integer(c_int) function CKeepVec(name, vec) bind(c, name='RPipeKeepVec')
      import :: c_char, c_int, c_ptr
      character(kind=c_char), intent(in) :: name(*)
      type(c_ptr), value :: vec
    end function

    integer(c_int) function CRestartPoint(comm, restored) bind(c, name='RPipeFortranRestartPoint')
      import :: c_int
      type(*), intent(in) :: comm
      integer(c_int), intent(out) :: restored
    end function
  end interface

contains

  subroutine RPipeRegister(ierr)
    PetscErrorCode, intent(out) :: ierr

    ierr = CRegister()
  end subroutine

  subroutine KeepData64(name, data, bytes, ierr)
    character(*), intent(in) :: name
    type(*), dimension(..), target :: data
    integer(c_int64_t), intent(in) :: bytes
    PetscErrorCode, intent(out) :: ierr

    if (is_contiguous(data) .and. bytes >= 0) then
      ierr = CKeepData(trim(name)//c_null_char, c_loc(data), int(bytes, c_size_t))
    else
      write (error_unit, '(3a)') 'RPipe: cannot keep "', trim(name), '": it is not contiguous, or its size is negative'
      ierr = PETSC_ERR_ARG_WRONG
    end if
  end subroutine

  subroutine KeepData32(name, data, bytes, ierr)
    character(*), intent(in) :: name
    type(*), dimension(..), target :: data
    integer(c_int32_t), intent(in) :: bytes
    PetscErrorCode, intent(out) :: ierr

    call KeepData64(name, data, int(bytes, c_int64_t), ierr)
  end subroutine

  ! A Vec of Fortran holds C's and nothing else.
  subroutine RPipeKeepVec(name, vec, ierr)
    character(*), intent(in) :: name
    Vec, target :: vec
    PetscErrorCode, intent(out) :: ierr

    ierr = CKeepVec(trim(name)//c_null_char, c_loc(vec))
  end subroutine

  ! Stands for C's NULL in the place of the data or the vector.
  subroutine RPipeForget(name, ierr)
    character(*), intent(in) :: name
    PetscErrorCode, intent(out) :: ierr

    ierr = CKeepVec(trim(name)//c_null_char, c_null_ptr)
  end subroutine

  ! The communicator is an integer or a type(MPI_Comm), as PETSc was built.
  subroutine PointTelling(comm, restored, ierr)
    type(*), intent(in) :: comm
    PetscBool, intent(out) :: restored
    PetscErrorCode, intent(out) :: ierr
    integer(c_int) :: flag

    ierr = CRestartPoint(comm, flag)
    restored = flag /= 0
  end subroutine

  subroutine PointSilent(comm, ierr)
    type(*), intent(in) :: comm
    PetscErrorCode, intent(out) :: ierr
    PetscBool :: restored

    call PointTelling(comm, restored, ierr)
  end subroutine
end module
