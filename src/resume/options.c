#include "comm/launch.h"
#include "resume/options.h"

static RPipeResumeOptions *Options(KSP ksp)
{
  return RPipeLayerData(ksp, RPIPE_RESUME_NAME);
}

PetscErrorCode KSPRPipeSetStateDir(KSP ksp, const char directory[])
{
  char *copy = NULL;

  PetscFunctionBegin;
  RPIPE_BEGIN_SETTER(ksp);
  PetscCheck(!directory || strlen(directory) < PETSC_MAX_PATH_LEN - 128, PetscObjectComm((PetscObject)ksp), PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_rpipe_state_dir %.60s... is too long", directory);
  if (directory && *directory) PetscCall(PetscStrallocpy(directory, &copy));
  PetscCall(PetscFree(Options(ksp)->directory));
  Options(ksp)->directory = copy;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode KSPRPipeGetStateDir(KSP ksp, const char *directory[])
{
  PetscFunctionBegin;
  RPIPE_BEGIN_GETTER(ksp, directory);
  *directory = Options(ksp)->directory;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeResumeSetDefaults(KSP ksp, void *options)
{
  ((RPipeResumeOptions *)options)->limit = PETSC_DEFAULT;
  return KSPRPipeSetStateDir(ksp, getenv(RPIPE_ENV_STATE_DIR));
}

PetscErrorCode RPipeResumeSetFromOptions(KSP ksp, void *data, RPipeOptionItems PetscOptionsObject)
{
  RPipeResumeOptions *options = data;
  char                text[PETSC_MAX_PATH_LEN];
  PetscReal           limit;
  PetscBool           given;

  PetscFunctionBegin;
  PetscCall(PetscOptionsString("-ksp_rpipe_state_dir", "Node-local directory from which a relaunch resumes", "KSPRPipeSetStateDir",
                               options->directory ? options->directory : "", text, sizeof text, &given));
  if (given) PetscCall(KSPRPipeSetStateDir(ksp, text));
  PetscCall(PetscOptionsReal("-ksp_rpipe_state_limit", "Megabytes of finished solves that one rank may store", "KSPRPipeSetStateDir",
                             options->limit, &limit, &given));
  PetscCheck(!given || limit >= 0 || limit == (PetscReal)PETSC_DEFAULT, PetscObjectComm((PetscObject)ksp), PETSC_ERR_ARG_OUTOFRANGE,
             "-ksp_rpipe_state_limit must be 0 or more megabytes, not %g", (double)limit);
  if (given) options->limit = limit;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeResumeView(PETSC_UNUSED KSP ksp, void *data, PetscViewer viewer)
{
  const RPipeResumeOptions *options   = data;
  char                      limit[32] = "automatic";

  if (options->limit >= 0) snprintf(limit, sizeof limit, "%g MB", (double)options->limit);
  return PetscViewerASCIIPrintf(viewer, "  state dir %s, state limit %s\n", options->directory ? options->directory : "(none)", limit);
}
