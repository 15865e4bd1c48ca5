#include <inttypes.h>
#include "comm/world.h"
#include "redundancy/buffer.h"
#include "resume/command.h"
#include "resume/job.h"

/* 0 if it is not set. */
static uint64_t HashVariable(const char name[])
{
  const char *text = getenv(name);

  return text && *text ? RPipeChecksum(0, text, strlen(text)) : 0;
}

PetscErrorCode RPipeJobIdentify(MPI_Comm comm, RPipeOwnJob *own)
{
  RPipeJob *job                        = &own->job;
  char      option[PETSC_MAX_PATH_LEN] = "";
  PetscBool given;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-rpipe_job", option, sizeof option, &given));
  PetscCheck(!given || *option, comm, PETSC_ERR_ARG_WRONG, "-rpipe_job needs a name");
  const char *name = given ? option : getenv(RPIPE_ENV_JOB_NAME);

  *own                 = (RPipeOwnJob){.job        = {.command = RPipeCommandHash(), .launcher = HashVariable(RPIPE_ENV_JOB)},
                                       .named      = (PetscBool)(name && *name),
                                       .relaunched = (PetscBool)(RPipeEnvironmentInt(RPIPE_ENV_RESTART, 0) > 0),
                                       .requeued   = (PetscBool)(RPipeEnvironmentInt("SLURM_RESTART_COUNT", 0) > 0)};
  const uint64_t batch = HashVariable("SLURM_JOB_ID"), submission = batch ? batch : job->launcher;

  if (!name || !*name)
    snprintf(job->name, sizeof job->name, "job-%016" PRIx64, RPipeChecksum(job->command, &submission, sizeof submission));
  else if (strlen(name) < sizeof job->name) snprintf(job->name, sizeof job->name, "%.63s", name);
  else snprintf(job->name, sizeof job->name, "%.46s-%016" PRIx64, name, RPipeChecksum(0, name, strlen(name)));
  PetscCallMPI(MPI_Bcast(own, sizeof *own, MPI_BYTE, 0, comm));
  RPipeWorldNameJob(own->named || own->requeued ? job->name : "", job->command);
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* One allocation, or one script under rpipe-run, may run many simulations. So only a later launch of the same command is the same job. */
RPipeKinship RPipeJobKinship(const RPipeOwnJob *own, const RPipeJob *writer)
{
  const PetscBool sameName     = (PetscBool)!strncmp(own->job.name, writer->name, sizeof writer->name);
  const PetscBool sameCommand  = (PetscBool)(own->job.command == writer->command);
  const PetscBool sameLauncher = (PetscBool)(own->job.launcher && own->job.launcher == writer->launcher);

  if (sameLauncher && !sameCommand) return RPIPE_OTHER_JOB; /* even if rpipe-run has given both one name */
  if (own->named) return sameName ? RPIPE_SAME_JOB : RPIPE_OTHER_JOB;
  if ((own->relaunched && sameLauncher) || (own->requeued && sameName)) return RPIPE_SAME_JOB;
  return sameCommand ? RPIPE_RERUN : RPIPE_OTHER_JOB;
}

PetscErrorCode RPipeDefaultStateDir(char directory[PETSC_MAX_PATH_LEN])
{
  const char *inherited = getenv(RPIPE_ENV_STATE_DIR);
  PetscBool   given;

  PetscFunctionBegin;
  PetscCall(PetscOptionsGetString(NULL, NULL, "-ksp_rpipe_state_dir", directory, PETSC_MAX_PATH_LEN, &given));
  if (!given) PetscCall(PetscStrncpy(directory, inherited ? inherited : "", PETSC_MAX_PATH_LEN));
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeNameGroup(MPI_Comm comm, uint32_t *name)
{
  const MPI_Comm world = RPipeWorldStarted() ? PETSC_COMM_WORLD : MPI_COMM_WORLD;
  PetscMPIInt    size, worldSize, *ranks, *worldRanks;
  MPI_Group      group, worldGroup;

  PetscFunctionBegin;
  *name = 0;
  PetscCallMPI(MPI_Comm_size(comm, &size));
  PetscCallMPI(MPI_Comm_size(world, &worldSize));
  if (size == worldSize) PetscFunctionReturn(PETSC_SUCCESS);
  PetscCall(PetscMalloc2(size, &ranks, size, &worldRanks));
  for (PetscMPIInt rank = 0; rank < size; rank++) ranks[rank] = rank;
  PetscCallMPI(MPI_Comm_group(comm, &group));
  PetscCallMPI(MPI_Comm_group(world, &worldGroup));
  PetscCallMPI(MPI_Group_translate_ranks(group, size, ranks, worldGroup, worldRanks));
  PetscCallMPI(MPI_Group_free(&group));
  PetscCallMPI(MPI_Group_free(&worldGroup));
  *name = (uint32_t)RPipeChecksum(0, worldRanks, size * sizeof *worldRanks) | 1;
  PetscCall(PetscFree2(ranks, worldRanks));
  PetscFunctionReturn(PETSC_SUCCESS);
}
