/*
  RPipe: pipelined Krylov solvers for PETSc that finish a solve although processes die.

  This is the whole public interface. As in PETSc, setters are logically collective and do nothing on a KSP of another
  type, and getters are not collective.
*/
#ifndef RPIPE_H
#define RPIPE_H

#include <petscksp.h>

#define RPIPE_VERSION "0.1.0"

#define KSPRPIPECG  "rpipecg"
#define KSPRPIPECR  "rpipecr"
#define KSPR2PIPECG "r2pipecg"

/* How lost rows are restored: from copies sent in every iteration, or from the last residual replacement. */
typedef enum {
  KSP_RPIPE_RECOVERY_RECONSTRUCT,
  KSP_RPIPE_RECOVERY_ROLLBACK
} KSPRPipeRecovery;
PETSC_EXTERN const char *const KSPRPipeRecoveries[];

/* What an injected failure does to its rank: fill its solver state with NaN, or send it SIGKILL. */
typedef enum {
  KSP_RPIPE_FAIL_WIPE,
  KSP_RPIPE_FAIL_KILL
} KSPRPipeFailMode;
PETSC_EXTERN const char *const KSPRPipeFailModes[];

/* Registers the three KSP types, after PetscInitialize(). RPipeInitialize() and -dll_append call it. Not collective. */
PETSC_EXTERN PetscErrorCode RPipeRegister(void);

/* -ksp_rpipe_copies: how many ranks may fail together, 0 <= copies < ranks. */
PETSC_EXTERN PetscErrorCode KSPRPipeSetCopies(KSP ksp, PetscInt copies);
PETSC_EXTERN PetscErrorCode KSPRPipeGetCopies(KSP ksp, PetscInt *copies);

/* -ksp_rpipe_recovery */
PETSC_EXTERN PetscErrorCode KSPRPipeSetRecovery(KSP ksp, KSPRPipeRecovery recovery);
PETSC_EXTERN PetscErrorCode KSPRPipeGetRecovery(KSP ksp, KSPRPipeRecovery *recovery);

/* -ksp_rpipe_replace_every: iterations between residual replacements, which are also the checkpoints. 0 is never. */
PETSC_EXTERN PetscErrorCode KSPRPipeSetReplaceEvery(KSP ksp, PetscInt period);
PETSC_EXTERN PetscErrorCode KSPRPipeGetReplaceEvery(KSP ksp, PetscInt *period);

/* -ksp_rpipe_fail: failures to inject, such as "0@370,1+2@500", or NULL. Each fires once. The KSP owns the string it returns. */
PETSC_EXTERN PetscErrorCode KSPRPipeSetFail(KSP ksp, const char failures[]);
PETSC_EXTERN PetscErrorCode KSPRPipeGetFail(KSP ksp, const char *failures[]);

/* -ksp_rpipe_fail_mode */
PETSC_EXTERN PetscErrorCode KSPRPipeSetFailMode(KSP ksp, KSPRPipeFailMode mode);
PETSC_EXTERN PetscErrorCode KSPRPipeGetFailMode(KSP ksp, KSPRPipeFailMode *mode);

/* -ksp_rpipe_state_dir: the node-local directory from which a relaunch resumes, or NULL. The KSP owns the string it returns. */
PETSC_EXTERN PetscErrorCode KSPRPipeSetStateDir(KSP ksp, const char directory[]);
PETSC_EXTERN PetscErrorCode KSPRPipeGetStateDir(KSP ksp, const char *directory[]);

/* -ksp_rpipe_monitor: print a line for each failure, repair and recovery. */
PETSC_EXTERN PetscErrorCode KSPRPipeSetMonitor(KSP ksp, PetscBool monitor);
PETSC_EXTERN PetscErrorCode KSPRPipeGetMonitor(KSP ksp, PetscBool *monitor);

/* -ksp_rpipe_strict: a tolerance that b - Ax cannot confirm, and an asymmetry, end the solve as a divergence. */
PETSC_EXTERN PetscErrorCode KSPRPipeSetStrict(KSP ksp, PetscBool strict);
PETSC_EXTERN PetscErrorCode KSPRPipeGetStrict(KSP ksp, PetscBool *strict);

/* -rpipe_local_*: the sequential KSP that solves with the lost diagonal block of A. ksp owns it. */
PETSC_EXTERN PetscErrorCode KSPRPipeGetLocalKSP(KSP ksp, KSP *local);

/* The number of recoveries in the latest solve; 0 for a KSP of another type. The same on every rank. */
PETSC_EXTERN PetscErrorCode KSPRPipeGetRecoveryCount(KSP ksp, PetscInt *count);

/*
  Recovery i of the latest solve: the iteration of the failure, the number of ranks recovered (0 for a resumption from
  files), the strategy that ran, and its time from the notice of the failure. Any output may be NULL.
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetRecoveryInfo(KSP ksp, PetscInt i, PetscInt *iteration, PetscInt *ranks, KSPRPipeRecovery *strategy,
                                                    PetscLogDouble *seconds);

/*
  Takes the place of PetscInitialize() in a program that recovers in place. Collective on MPI_COMM_WORLD.

  A worker returns at once with *ksp = NULL, and PETSC_COMM_WORLD holds the workers. A spare waits here. It returns only
  after it has taken a dead rank's place and finished that solve, with the KSP, which the caller then owns and passes to
  KSPRPipeRefresh(). A spare that is never needed exits with status 0.
*/
PETSC_EXTERN PetscErrorCode RPipeInitialize(int *argc, char ***argv, const char file[], const char help[], KSP *ksp);

/* Takes the place of PetscFinalize(), and lets the idle spares go. Collective on PETSC_COMM_WORLD. */
PETSC_EXTERN PetscErrorCode RPipeFinalize(void);

/*
  Call after every KSPSolve(), and on a replacement after RPipeInitialize(). Collective.

  If no process died it changes nothing. Otherwise it takes over the objects passed, puts live ones on the new
  PETSC_COMM_WORLD in their place, which the caller owns, and restores what was given to RPipeKeepData() and
  RPipeKeepVec(). What A, b and x point to is never read. A, b and x may be NULL. After
  KSPSolve(ksp, u, u), pass &u as x.
*/
PETSC_EXTERN PetscErrorCode KSPRPipeRefresh(KSP *ksp, Mat *A, Vec *b, Vec *x);

/*
  Name state of the application that a replacement needs. Every process makes the same calls, before or after RPipeInitialize().
  The value is copied at the start of each solve, and comes back in KSPRPipeRefresh(): the bytes on a replacement, and a
  live vector in *vec on every rank. The address must stay valid until it is replaced under the same name; NULL forgets it.
*/
PETSC_EXTERN PetscErrorCode RPipeKeepData(const char name[], void *data, size_t size);
PETSC_EXTERN PetscErrorCode RPipeKeepVec(const char name[], Vec *vec);

/*
  Sets a function that every rank calls on the KSP that a recovery builds, before it is set up, for what cannot be copied
  between processes: shell matrices and preconditioners, monitors and convergence tests set in code. Call it before
  RPipeInitialize(), so that the spares have it too.
*/
PETSC_EXTERN PetscErrorCode RPipeSetConfigure(PetscErrorCode (*configure)(KSP ksp, void *context), void *context);

#endif
