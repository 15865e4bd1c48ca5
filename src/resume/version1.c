#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>
#include "ksp/signature.h"
#include "resume/version1.h"

enum {
  HOLDS_R_BIT   = 24, /* of a stamp, which has the number of parts below */
  ITERATION_BIT = 25
};

typedef struct {
  char       magic[8];
  uint32_t   version;
  uint32_t   checksum; /* CRC-32 of all that follows it */
  uint64_t   fingerprint;
  uint64_t   size; /* of the file */
  PetscInt64 kind, stamp, part, parts, firstRow, rows;
} Header;

typedef struct {
  char     *path;
  uint64_t  fingerprint; /* as its name has it */
  double    initialNorm; /* 0 if that cannot be read */
  int       descriptor;  /* while it is locked here, or -1 */
  PetscBool foreign, adopted;
} File;

struct RPipeOldFiles {
  size_t count;
  File   files[];
};

static PetscBool ParseName(const char path[], uint64_t *fingerprint)
{
  char suffix[16];

  return (PetscBool)(sscanf(strrchr(path, '/') + 1, "%16" SCNx64 "-%*8[0-9a-f]-%*[0-9]-%*[01]%15s", fingerprint, suffix) == 2 &&
                     (!strcmp(suffix, ".state") || !strcmp(suffix, ".state.tmp")));
}

PetscErrorCode RPipeOldFilesSurvey(MPI_Comm comm, const glob_t *paths, RPipeOldFiles **result)
{
  RPipeOldFiles *old;

  PetscFunctionBegin;
  PetscCall(PetscCalloc(sizeof *old + (paths->gl_pathc + 1) * sizeof(File), &old));
  for (size_t i = 0; i < paths->gl_pathc; i++) {
    File     *file       = &old->files[old->count];
    const int descriptor = ParseName(paths->gl_pathv[i], &file->fingerprint) ? RPipeDirectoryOpenFile(paths->gl_pathv[i], O_RDONLY) : -1;

    if (descriptor < 0) continue;
    if (RPipeReadAll(descriptor, &file->initialNorm, sizeof(double),
                     sizeof(Header) + sizeof(PetscInt64) + offsetof(RPipeProgress, initialNorm)))
      file->initialNorm = 0;
    close(descriptor);
    file->descriptor = -1;
    PetscCall(PetscStrallocpy(paths->gl_pathv[i], &file->path));
    old->count++;
  }
  int anywhere = old->count > 0;

  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, &anywhere, 1, MPI_INT, MPI_MAX, comm));
  if (!anywhere) PetscCall(RPipeOldFilesDestroy(&old));
  *result = old;
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeOldFilesDestroy(RPipeOldFiles **old)
{
  PetscFunctionBegin;
  for (size_t i = 0; *old && i < (*old)->count; i++) PetscCall(PetscFree((*old)->files[i].path));
  PetscCall(PetscFree(*old));
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* Part of the stored format: a change here would orphan the files. */
static PetscErrorCode Fingerprint(KSP ksp, PetscInt64 number, uint64_t *fingerprint)
{
  const RPipePartners *partners = RPipeGetPartners(ksp);
  RPipeSignature       signature;
  int                  exponent = 0;

  PetscFunctionBegin;
  PetscCall(RPipeMeasureA(ksp, &signature));
  PetscCall(RPipeMeasureB(ksp, &signature));
  const double     fraction     = isfinite(signature.sizeOfPb) ? frexp(signature.sizeOfPb, &exponent) : 0;
  const PetscInt64 numbers[]    = {number,        partners->placement.rank, partners->placement.size,
                                   ksp->normtype, sizeof(PetscScalar),      (PetscInt64)(fraction * 1000003),
                                   exponent};
  const double     tolerances[] = {ksp->rtol, ksp->abstol};
  const char      *names[]      = {((PetscObject)ksp)->type_name, ((PetscObject)ksp->pc)->type_name};
  uint64_t         hash         = RPipeHash(RPipeHash(signature.hash, numbers, sizeof numbers), tolerances, sizeof tolerances);

  for (int i = 0; i < 2; i++) hash = RPipeHash(hash, names[i], strlen(names[i]));
  PetscCall(RPipeHashVec(ksp->vec_rhs, &hash));
  PetscCall(RPipeHashVec(ksp->vec_sol, &hash));
  PetscCallMPI(MPI_Allreduce(&hash, fingerprint, 1, MPI_UINT64_T, MPI_BXOR, partners->comm));
  PetscFunctionReturn(PETSC_SUCCESS);
}

static PetscBool ReadHeader(File *file, Header *header)
{
  struct stat status = {0};

  *header              = (Header){0};
  const ssize_t length = pread(file->descriptor, header, sizeof *header, 0);

  fstat(file->descriptor, &status);
  file->foreign = (PetscBool)(length < 0 || memcmp(header->magic, RPIPE_FILE_MAGIC, PetscMin((size_t)length, sizeof header->magic)) != 0 ||
                              header->version > 1);
  if (file->foreign) RPipePassOver(file->path, "it is not an RPipe state file of version 1, as its name says");
  else if ((size_t)length < sizeof *header || (uint64_t)status.st_size < header->size)
    RPipePassOver(file->path, "it is truncated at %lld bytes", (long long)status.st_size);
  else if ((uint64_t)status.st_size != header->size || header->version != 1) RPipePassOver(file->path, "its header is corrupt");
  else return PETSC_TRUE;
  return PETSC_FALSE;
}

static PetscErrorCode Read(File *file, RPipeReplicas *replicas)
{
  RPipeBuffer *buffer = NULL;
  Header       header;

  PetscFunctionBegin;
  if (!strcmp(strrchr(file->path, '.'), ".tmp") || !ReadHeader(file, &header)) PetscFunctionReturn(PETSC_SUCCESS);
  const size_t bytes    = header.size - sizeof header;
  const uLong  ofHeader = crc32_z(0, (const Bytef *)&header.fingerprint, sizeof header - offsetof(Header, fingerprint));

  PetscCall(RPipeBufferStart(
    (RPipeLabel){RPIPE_KIND_CHECKPOINT, {.count = header.stamp}, header.part, header.parts, header.firstRow, header.rows}, &buffer));
  PetscCall(RPipeBufferResize(buffer, sizeof(RPipeLabel) + bytes));
  char *items = buffer->bytes + sizeof(RPipeLabel);

  if (RPipeReadAll(file->descriptor, items, bytes, sizeof header) || crc32_z(ofHeader, (const Bytef *)items, bytes) != header.checksum ||
      header.fingerprint != file->fingerprint || header.part < 0 || header.part >= header.parts) {
    RPipePassOver(file->path, "it is corrupt: its checksum is wrong");
    PetscFunctionReturn(RPipeBufferDestroyList(&buffer));
  }
  /* Of another scalar type, if not. */
  if (!RPipeHoldsVectors(buffer, 2 + (header.stamp >> HOLDS_R_BIT & 1))) PetscFunctionReturn(RPipeBufferDestroyList(&buffer));
  buffer->next      = replicas->buffers;
  replicas->buffers = buffer;
  PetscFunctionReturn(PETSC_SUCCESS);
}

/* A live process of that release holds a lock on its files. */
static void Lock(File *file)
{
  file->descriptor = RPipeDirectoryOpenFile(file->path, O_RDONLY);
  if (file->descriptor < 0 || file->adopted || !flock(file->descriptor, LOCK_EX | LOCK_NB) || errno != EWOULDBLOCK) return;
  close(file->descriptor);
  file->descriptor = -1;
}

/*
  The fingerprint has the bits of b, and so those of every earlier solve, which another release need not repeat. Then a checkpoint
  whose solve began with the same residual norm is tried instead.
*/
static PetscErrorCode Choose(const RPipeOldFiles *old, RPipeTrial *trial, uint64_t own, uint64_t *chosen)
{
  uint64_t found[2] = {0};

  PetscFunctionBegin;
  PetscCall(RPipeTrialInitialNorm(trial));
  for (const File *file = old->files; file < old->files + old->count; file++) {
    if (file->fingerprint == own) found[0] = 1;
    if (fabs(file->initialNorm - trial->initialNorm) < 1e-4 * trial->initialNorm) found[1] = PetscMax(found[1], file->fingerprint);
  }
  PetscCallMPI(MPI_Allreduce(MPI_IN_PLACE, found, 2, MPI_UINT64_T, MPI_MAX, PetscObjectComm((PetscObject)trial->ksp)));
  *chosen = found[0] ? own : found[1];
  PetscFunctionReturn(PETSC_SUCCESS);
}

PetscErrorCode RPipeOldFilesTry(RPipeOldFiles *old, RPipeTrial *trial, PetscInt64 number, RPipeStore *store)
{
  const RPipeEntry *today    = trial->today;
  RPipeReplicas     replicas = {0};
  RPipeLoaded       loaded   = {.replicas = &replicas, .ofVersion1 = PETSC_TRUE};
  uint64_t          own = 0, chosen = 0;

  PetscFunctionBegin;
  PetscCall(Fingerprint(trial->ksp, number, &own));
  PetscCall(Choose(old, trial, own, &chosen));
  if (!chosen) PetscFunctionReturn(PETSC_SUCCESS);
  for (File *file = old->files; file < old->files + old->count; file++) {
    if (file->fingerprint == chosen && !file->foreign) Lock(file);
    if (file->descriptor >= 0) PetscCall(Read(file, &replicas));
  }
  PetscCall(RPipeLoadFromReplicas(trial->ksp, ((PetscInt64)PetscMin(trial->ksp->max_it, INT_MAX) + 1) << ITERATION_BIT, &loaded));
  const PetscInt64 stamp = loaded.snapshot.generation.count;
  RPipeEntry       entry = {.iteration = stamp >> ITERATION_BIT, .vectors = 2 + (stamp >> HOLDS_R_BIT & 1), .identity = today->identity};

  entry.identity.bits += chosen != own;
  trial->iteration = entry.iteration;
  if (loaded.whole) PetscCall(RPipeTryCheckpoint(trial, &entry, &loaded));
  PetscCall(RPipeLoadedClear(&loaded));
  PetscCall(RPipeReplicasEmpty(&replicas));

  /* A checkpoint that only seems to be this solve's stays to the end of the job, for the solve that it may really be of. */
  const RPipeFile description = {
    .store = store, .run = today->run, .serial = chosen == own ? today->serial : INT64_MAX, .inherited = true, .adopted = true};

  for (File *file = old->files; file < old->files + old->count; file++) {
    if (file->descriptor < 0) continue;
    if (file->foreign || file->adopted || (chosen != own && !trial->uptake)) close(file->descriptor);
    else file->adopted = (PetscBool) !!RPipeFileHold(file->descriptor, file->path, description);
    file->descriptor = -1;
  }
  PetscFunctionReturn(PETSC_SUCCESS);
}
