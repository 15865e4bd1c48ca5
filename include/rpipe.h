/*
  RPipe: pipelined Krylov solvers for PETSc that finish a solve although processes die.

  This is the whole public interface. As in PETSc, a setter does nothing on a KSP of another type. A getter raises an error there,
  unless it says otherwise. Options take the KSP's prefix.
*/
#ifndef RPIPE_H
#define RPIPE_H

#include <petscksp.h>

#define RPIPE_VERSION "0.2.0"

#define KSPRPIPECG  "rpipecg"
#define KSPRPIPECR  "rpipecr"
#define KSPR2PIPECG "r2pipecg"

#define TSTRAJECTORYRPIPE "rpipe"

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

/*
  RPipeRegister - Registers the three KSP types, and the TSTrajectory type that takes restart points.

  Not collective

  Call it after PetscInitialize(). RPipeInitialize(), rpipe-run and -dll_append do so themselves. A second call does nothing.

  See also: RPipeInitialize(), KSPSetType()
*/
PETSC_EXTERN PetscErrorCode RPipeRegister(void);

/*
  KSPRPipeSetCopies - Sets how many ranks may fail together.

  Logically collective

  ksp    - the solver
  copies - from 0, which turns protection off, to one less than the ranks; the default is 1

  Option: -ksp_rpipe_copies N

  Copies go to other nodes where there are any, so one copy covers a whole node.

  See also: KSPRPipeGetCopies(), KSPRPipeSetRecovery()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeSetCopies(KSP ksp, PetscInt copies);

/*
  KSPRPipeGetCopies - Gets how many ranks may fail together.

  Not collective

  ksp    - the solver
  copies - output: the number in force, which the ranks that are left may have lowered

  See also: KSPRPipeSetCopies()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetCopies(KSP ksp, PetscInt *copies);

/*
  KSPRPipeSetRecovery - Sets how lost rows are restored.

  Logically collective

  ksp      - the solver
  recovery - the strategy

  Option: -ksp_rpipe_recovery reconstruct|rollback

  Unless one is set, a solve reconstructs only where that is cheap. Once reconstruction is set, it runs whatever it costs.
  Rollback is its fallback in either case.

  See also: KSPRPipeGetRecovery(), KSPRPipeGetLocalKSP(), KSPRPipeGetRecoveryInfo()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeSetRecovery(KSP ksp, KSPRPipeRecovery recovery);

/*
  KSPRPipeGetRecovery - Gets how lost rows are restored.

  Not collective

  ksp      - the solver
  recovery - output: the strategy that was set, or else KSP_RPIPE_RECOVERY_RECONSTRUCT

  See also: KSPRPipeSetRecovery()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetRecovery(KSP ksp, KSPRPipeRecovery *recovery);

/*
  KSPRPipeSetReplaceEvery - Sets the longest period between residual replacements.

  Logically collective

  ksp    - the solver
  period - in iterations, or 0 for none; the default is 50

  Option: -ksp_rpipe_replace_every N

  The replacements are also the checkpoints. Unless the period is set, a large system that drifts little goes up to 200 iterations
  without one.

  See also: KSPRPipeGetReplaceEvery(), KSPRPipeSetRecovery()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeSetReplaceEvery(KSP ksp, PetscInt period);

/*
  KSPRPipeGetReplaceEvery - Gets the longest period between residual replacements.

  Not collective

  ksp    - the solver
  period - output: the setting

  See also: KSPRPipeSetReplaceEvery()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetReplaceEvery(KSP ksp, PetscInt *period);

/*
  KSPRPipeSetFail - Sets the failures to inject.

  Logically collective

  ksp      - the solver
  failures - RANK[+RANK...]@ITERATION[/SOLVE], parted by commas, as in "0@370,1+2@500"; or NULL

  Option: -ksp_rpipe_fail LIST

  Each fires once.

  See also: KSPRPipeGetFail(), KSPRPipeSetFailMode()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeSetFail(KSP ksp, const char failures[]);

/*
  KSPRPipeGetFail - Gets the failures to inject.

  Not collective

  ksp      - the solver
  failures - output: the list or NULL; the KSP owns it

  See also: KSPRPipeSetFail()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetFail(KSP ksp, const char *failures[]);

/*
  KSPRPipeSetFailMode - Sets what an injected failure does.

  Logically collective

  ksp  - the solver
  mode - the default is KSP_RPIPE_FAIL_WIPE

  Option: -ksp_rpipe_fail_mode wipe|kill

  See also: KSPRPipeGetFailMode(), KSPRPipeSetFail()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeSetFailMode(KSP ksp, KSPRPipeFailMode mode);

/*
  KSPRPipeGetFailMode - Gets what an injected failure does.

  Not collective

  ksp  - the solver
  mode - output: the setting

  See also: KSPRPipeSetFailMode()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetFailMode(KSP ksp, KSPRPipeFailMode *mode);

/*
  KSPRPipeSetStateDir - Sets the directory from which a relaunch resumes.

  Logically collective

  ksp       - the solver
  directory - a node-local one, or NULL; the default is rpipe-run's --state-dir

  Options: -ksp_rpipe_state_dir DIR; and without a prefix -rpipe_job NAME, which makes runs with one name one job

  See also: KSPRPipeGetStateDir(), KSPRPipeSetCopies()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeSetStateDir(KSP ksp, const char directory[]);

/*
  KSPRPipeGetStateDir - Gets the directory from which a relaunch resumes.

  Not collective

  ksp       - the solver
  directory - output: the name or NULL; the KSP owns it

  See also: KSPRPipeSetStateDir()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetStateDir(KSP ksp, const char *directory[]);

/*
  KSPRPipeSetMonitor - Sets whether a line is printed for each failure, repair and recovery.

  Logically collective

  ksp     - the solver
  monitor - the default is PETSC_FALSE

  Option: -ksp_rpipe_monitor

  See also: KSPRPipeGetMonitor(), KSPRPipeGetRecoveryInfo()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeSetMonitor(KSP ksp, PetscBool monitor);

/*
  KSPRPipeGetMonitor - Gets whether a line is printed for each failure, repair and recovery.

  Not collective

  ksp     - the solver
  monitor - output: the setting

  See also: KSPRPipeSetMonitor()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetMonitor(KSP ksp, PetscBool *monitor);

/*
  KSPRPipeSetStrict - Sets whether only a confirmed tolerance is convergence.

  Logically collective

  ksp    - the solver
  strict - the default is PETSC_FALSE

  Option: -ksp_rpipe_strict

  A solve at the attainable accuracy then ends with KSP_DIVERGED_BREAKDOWN in place of KSP_CONVERGED_HAPPY_BREAKDOWN.
  One that an asymmetry has stalled ends at once, with KSP_DIVERGED_NONSYMMETRIC.

  See also: KSPRPipeGetStrict(), KSPGetConvergedReason()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeSetStrict(KSP ksp, PetscBool strict);

/*
  KSPRPipeGetStrict - Gets whether only a confirmed tolerance is convergence.

  Not collective

  ksp    - the solver
  strict - output: the setting

  See also: KSPRPipeSetStrict()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetStrict(KSP ksp, PetscBool *strict);

/*
  KSPRPipeGetLocalKSP - Gets the sequential KSP that solves with the lost diagonal block of A.

  Not collective, but every rank must call it or none

  ksp   - the solver
  local - output: the KSP, which ksp owns

  Option: -rpipe_local_ksp_*, -rpipe_local_pc_*

  From then on the block is always gathered on one rank and solved by this KSP, whatever that costs.

  See also: KSPRPipeSetRecovery()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetLocalKSP(KSP ksp, KSP *local);

/*
  KSPRPipeGetRecoveryCount - Gets the number of recoveries in the latest solve.

  Not collective

  ksp   - the solver
  count - output: the same on every rank, and 0 for a KSP of another type

  See also: KSPRPipeGetRecoveryInfo()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetRecoveryCount(KSP ksp, PetscInt *count);

/*
  KSPRPipeGetRecoveryInfo - Describes one recovery of the latest solve.

  Not collective

  ksp       - the solver
  i         - which one, from 0
  iteration - output: that of the failure
  ranks     - output: how many were recovered; 0 for a resumption from files
  strategy  - output: the one that ran
  seconds   - output: the time from the notice of the failure

  Any output may be NULL.

  See also: KSPRPipeGetRecoveryCount()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeGetRecoveryInfo(KSP ksp, PetscInt i, PetscInt *iteration, PetscInt *ranks, KSPRPipeRecovery *strategy,
                                                    PetscLogDouble *seconds);

/*
  RPipeInitialize - Takes the place of PetscInitialize() in a program that recovers in place.

  Collective on MPI_COMM_WORLD

  argc, argv, file, help - as for PetscInitialize()
  ksp                    - output: NULL on a worker; on a replacement, the KSP that it has finished

  A worker returns at once, and PETSC_COMM_WORLD holds the workers. A spare waits here. It returns only after it has taken a dead
  rank's place and finished that solve. The caller then owns the KSP, and passes it to KSPRPipeRefresh(). A spare that is never
  needed exits with status 0.

  See also: RPipeFinalize(), KSPRPipeRefresh(), RPipeSetConfigure()
*/
PETSC_EXTERN PetscErrorCode RPipeInitialize(int *argc, char ***argv, const char file[], const char help[], KSP *ksp);

/*
  RPipeFinalize - Takes the place of PetscFinalize(), and lets the idle spares go.

  Collective on PETSC_COMM_WORLD

  See also: RPipeInitialize()
*/
PETSC_EXTERN PetscErrorCode RPipeFinalize(void);

/*
  KSPRPipeRefresh - Exchanges the objects of a solve for live ones, if a process died in it.

  Collective

  ksp     - input and output: the solver
  A, b, x - output: the system and its solution; each may be NULL, and what it points to is never read

  Call it after every KSPSolve(), and on a replacement after RPipeInitialize(). If no process died it changes nothing. Otherwise it
  takes over the objects passed, and puts live ones on the new PETSC_COMM_WORLD in their place, which the caller owns. It also
  restores what was kept. After KSPSolve(ksp, u, u), pass &u as x. The new objects have the names, options and DMDA of the old;
  ask VecGetDM() or KSPGetDM() for the live one.

  See also: RPipeInitialize(), RPipeKeepData(), RPipeKeepVec()
*/
PETSC_EXTERN PetscErrorCode KSPRPipeRefresh(KSP *ksp, Mat *A, Vec *b, Vec *x);

/*
  RPipeKeepData - Names bytes of the application that must outlive a death.

  Not collective, but every process makes the same calls, before or after PETSc starts

  name - the same on every process
  data - valid until it is replaced under this name; NULL forgets it
  size - in bytes

  A restart point holds them. For recovery in place they are copied at the start of each solve, and a replacement gets the dead
  rank's in KSPRPipeRefresh().

  See also: RPipeKeepVec(), RPipeRestartPoint(), KSPRPipeRefresh()
*/
PETSC_EXTERN PetscErrorCode RPipeKeepData(const char name[], void *data, size_t size);

/*
  RPipeKeepVec - Names a vector of the application that must outlive a death.

  Not collective, but every process makes the same calls, before or after PETSc starts

  name - the same on every process
  vec  - an address that is valid until it is replaced under this name; NULL forgets it

  A restart point holds its entries, and restores them into *vec. For recovery in place it is copied at the start of each solve, and
  after a death KSPRPipeRefresh() puts a live one in *vec on every rank.

  See also: RPipeKeepData(), RPipeRestartPoint(), KSPRPipeRefresh()
*/
PETSC_EXTERN PetscErrorCode RPipeKeepVec(const char name[], Vec *vec);

/*
  RPipeRestartPoint - Marks the place in a program's loop from which a later launch of the job can go on.

  Collective

  comm     - all the ranks that work together in the loop; a process has one such communicator
  restored - output: whether this call has overwritten what is kept; may be NULL

  Options: -rpipe_restart_every N, -rpipe_job NAME; and without a prefix -ksp_rpipe_state_dir DIR, -ksp_rpipe_copies N

  The first call of a launch restores what is kept, if the job has a point. It is an error if that does not fit, except in a relaunch by
  rpipe-run, which passes over it. Every other call stores a point if one is due. What is kept must be all of the loop's state, and must
  have its sizes by the first call. It needs no RPipeInitialize(), and does nothing without a state directory.

  See also: RPipeKeepVec(), RPipeKeepData()
*/
PETSC_EXTERN PetscErrorCode RPipeRestartPoint(MPI_Comm comm, PetscBool *restored);

/*
  RPipeSetConfigure - Sets a function that every rank calls on the KSP that a recovery builds, before it is set up.

  Not collective, but every process calls it before RPipeInitialize(), so that the spares have it too

  configure - the function
  context   - passed to it

  It is for what cannot be copied between processes: shell matrices and preconditioners, and monitors and convergence tests set in code.

  See also: RPipeInitialize()
*/
PETSC_EXTERN PetscErrorCode RPipeSetConfigure(PetscErrorCode (*configure)(KSP ksp, void *context), void *context);

#endif
