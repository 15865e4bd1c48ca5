/* What the module cannot do itself: MPI_Comm_f2c() may be a macro, and PetscBool has no one size. */
#include <rpipe.h>

int RPipeFortranRestartPoint(const MPI_Fint *comm, int *restored);
int RPipeFortranRestartPoint(const MPI_Fint *comm, int *restored)
{
  PetscBool            flag  = PETSC_FALSE;
  const PetscErrorCode error = RPipeRestartPoint(MPI_Comm_f2c(*comm), &flag);

  *restored = flag;
  return error;
}
