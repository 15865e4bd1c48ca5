#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>
#include "tools/run/state/archive.h"

#define ENTRY_FORMAT(x32, x64, d64) "v1-%08" x32 "-%016" x64 "-%016" x64 "-%" d64 "-%" d64 "-%" d64

/* Seconds that the other hosts may be behind this one, beyond what its own parts took; and between two looks at theirs. */
static const double OTHERS_BEHIND = 0.5, BETWEEN_LOOKS = 0.1;

/* Between two signs of progress. */
static const size_t PIECE_BYTES = 1 << 22;

static bool Fail(Archive *a, const char path[], const char why[])
{
  if (!*a->trouble) snprintf(a->trouble, sizeof a->trouble, "%s: %s", path, why);
  return false;
}

static const char *Suffix(const Label *label)
{
  return label->isPoint ? ".point" : ".checkpoint";
}

static char *EntryPath(const Archive *a, const Label *l)
{
  return Text("%s/" ENTRY_FORMAT(PRIx32, PRIx64, PRId64) "%s", a->folder, l->group, l->run, l->command, l->step, l->stamp, l->parts,
              Suffix(l));
}

static bool ParseEntry(const char name[], Label *l)
{
  int length = 0;

  sscanf(name, ENTRY_FORMAT(SCNx32, SCNx64, SCNd64) "%n", &l->group, &l->run, &l->command, &l->step, &l->stamp, &l->parts, &length);
  l->isPoint = !strcmp(name + length, ".point");
  return length && l->parts > 0 && !strcmp(name + length, Suffix(l));
}

static int CompareEntries(const void *one, const void *other)
{
  return CompareLabels(one, other);
}

/* In order, for free(). The list ends with one of no parts. */
static Label *ListEntries(Archive *a)
{
  DIR   *folder  = opendir(a->folder);
  Buffer entries = {0};
  Label  label;

  if (!folder && errno != ENOENT) Fail(a, a->folder, strerror(errno));
  for (const struct dirent *entry; folder && (entry = readdir(folder));)
    if (ParseEntry(entry->d_name, &label)) BufferAppend(&entries, &label, sizeof label);
  if (folder) closedir(folder);
  if (entries.size) qsort(entries.bytes, entries.size / sizeof label, sizeof label, CompareEntries);
  BufferAppend(&entries, &(Label){0}, sizeof label);
  return (Label *)entries.bytes;
}

/* A part gets its name, a number, only once it is on the disk. */
static bool IsWhole(const Archive *a, const Label *label)
{
  char   *path   = EntryPath(a, label);
  DIR    *folder = opendir(path);
  int64_t parts  = 0;

  for (const struct dirent *entry; folder && (entry = readdir(folder));) parts += !entry->d_name[strspn(entry->d_name, "0123456789")];
  if (folder) closedir(folder);
  free(path);
  return parts >= label->parts;
}

static void RemoveEntry(Archive *a, const Label *label)
{
  char *path   = EntryPath(a, label);
  DIR  *folder = opendir(path);

  for (const struct dirent *entry; folder && (entry = readdir(folder)); a->showProgress()) unlinkat(dirfd(folder), entry->d_name, 0);
  if (folder) closedir(folder);
  rmdir(path);
  free(path);
}

static bool Sync(const char path[])
{
  int        folder = open(path, O_RDONLY | O_CLOEXEC);
  const bool synced = folder >= 0 && (!fsync(folder) || errno == EINVAL);

  Close(&folder);
  return synced;
}

/*
  Removes from a line what is behind its latest whole entry, and what is behind the given one and will never be whole. Returns whether
  a whole entry is as late as that one.
*/
static bool Prune(Archive *a, const Label *oldest)
{
  Label *entries = ListEntries(a), whole = {0};

  for (const Label *entry = entries; entry->parts; entry++) {
    if (!IsSameLine(entry, oldest)) continue;
    if (!whole.parts && IsWhole(a, entry)) {
      char      *path   = EntryPath(a, entry);
      const bool synced = Sync(path) && Sync(a->folder);

      free(path);
      if (!synced) break;
      whole = *entry;
    } else if (whole.parts || CompareLabels(entry, oldest) > 0) RemoveEntry(a, entry);
  }
  free(entries);
  return whole.parts && CompareLabels(&whole, oldest) <= 0;
}

static bool HasReached(Archive *a, const Label *label)
{
  Label *entries = ListEntries(a);
  bool   reached = false;

  for (const Label *entry = entries; entry->parts && !reached; entry++)
    reached = IsSameLine(entry, label) && CompareLabels(entry, label) <= 0 && IsWhole(a, entry);
  free(entries);
  return reached;
}

static bool MakeFolder(Archive *a, const char path[])
{
  char *partial = Text("%s/", path);
  int   error   = 0;

  for (char *slash = strchr(partial + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
    *slash = '\0';
    error  = mkdir(partial, 0700) && errno != EEXIST ? errno : 0;
    *slash = '/';
  }
  free(partial);
  return IsPrivate(path) || Fail(a, path, error ? strerror(error) : "it is another user's, or others can write to it");
}

/* Whole or not at all. Returns 0 or an errno. */
static int WriteFile(const Archive *a, const char folder[], const char name[], Buffer bytes)
{
  char *random = RandomName(), *draft = Text("%s/.%s", folder, random), *path = Text("%s/%s", folder, name);
  int   file = open(draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600), error = file < 0 ? errno : 0;

  for (size_t done = 0; !error && done < bytes.size; a->showProgress()) {
    const ssize_t written = write(file, bytes.bytes + done, bytes.size - done < PIECE_BYTES ? bytes.size - done : PIECE_BYTES);

    if (written > 0) done += (size_t)written;
    else error = written ? errno : EIO;
  }
  if (!error && fsync(file) && errno != EINVAL) error = errno;
  if (file >= 0 && close(file) && !error) error = errno;
  if (!error && rename(draft, path)) error = errno;
  if (error) unlink(draft);
  free(random);
  free(draft);
  free(path);
  return error;
}

static bool Exists(const char folder[], const char name[])
{
  char      *path   = Text("%s/%s", folder, name);
  const bool exists = !access(path, F_OK);

  free(path);
  return exists;
}

static void SavePart(Archive *a, const Part *part)
{
  char        *entry = EntryPath(a, &part->label), *name = Text("%" PRId64, part->number);
  const Buffer bytes = Exists(entry, name) ? (Buffer){0} : ReadPart(part);
  int          error = bytes.size && mkdir(entry, 0700) && errno != EEXIST ? errno : 0;

  if (bytes.size && !error) error = WriteFile(a, entry, name, bytes);
  if (error && error != ENOENT) Fail(a, a->folder, strerror(error)); /* or else a later entry has removed this one */
  free(bytes.bytes);
  free(entry);
  free(name);
}

/* The copies are needed only for a host that is lost. Returns whether the entry has become whole. */
static bool SaveEntry(Archive *a, const Part *first, const Part *end)
{
  for (int copies = 0; copies < 2 && !*a->trouble; copies++) {
    const time_t began = time(NULL);

    if (HasReached(a, &first->label)) return true;
    for (const Part *part = first; part < end && !*a->trouble; part++)
      if (part->isCopy == copies) SavePart(a, part);
    const double patience = OTHERS_BEHIND + difftime(time(NULL), began);

    for (int look = 0; !*a->trouble && look * BETWEEN_LOOKS < patience; look++, a->showProgress()) {
      if (HasReached(a, &first->label)) return true;
      usleep((useconds_t)(1e6 * BETWEEN_LOOKS));
    }
  }
  return false;
}

/* The ranks keep two of each line, and may have been in the middle of the later one. */
static void SaveLine(Archive *a, const Part *first, const Part *end)
{
  const Label *oldest = &end[-1].label;
  bool         whole  = false;

  Prune(a, oldest);
  for (const Part *next = first; first < end && !whole; first = next) {
    while (next < end && !CompareLabels(&next->label, &first->label)) next++;
    whole = SaveEntry(a, first, next);
  }
  a->lacking |= !Prune(a, oldest);
}

void ArchiveSave(Archive *a)
{
  const Buffer parts = PinParts(a->stateDirectory, a->launcher);
  const Part  *first = (const Part *)parts.bytes, *end = first + parts.size / sizeof(Part);

  a->found = parts.size;
  if (a->found && MakeFolder(a, a->folder)) {
    for (const Part *next = first; first < end; first = next) {
      while (next < end && IsSameLine(&next->label, &first->label)) next++;
      SaveLine(a, first, next);
    }
  }
  free(parts.bytes);
}

static bool ReadFile(Archive *a, const char path[], Buffer *bytes)
{
  char   *piece = Allocate(1, PIECE_BYTES);
  int     file  = open(path, O_RDONLY | O_CLOEXEC);
  ssize_t got   = -1;

  for (; file >= 0 && (got = read(file, piece, PIECE_BYTES)) > 0; a->showProgress()) BufferAppend(bytes, piece, (size_t)got);
  if (got) Fail(a, path, strerror(errno));
  Close(&file);
  free(piece);
  return !got;
}

/* An entry that only seems whole would keep out the sound ones of earlier steps. */
static void SetAsideIfUnsound(const Label *label, int64_t number, const char source[], const char folder[], const char name[])
{
  char *copy = Text("%s/%s", folder, name), *aside = Text("%s.unsound", source);
  Part  part = {.label = *label, .number = number, .descriptor = open(copy, O_RDONLY | O_CLOEXEC)};

  const Buffer sound = ReadPart(&part);

  if (part.descriptor >= 0 && !sound.size) rename(source, aside);
  Close(&part.descriptor);
  free(sound.bytes);
  free(copy);
  free(aside);
}

/* The ranks report what is wrong with it, as with any file. */
static void FetchPart(Archive *a, const Label *label, int64_t number, int64_t rank)
{
  char *entry = EntryPath(a, label), *source = Text("%s/%" PRId64, entry, number),
       *folder = Text("%s/rank-%" PRId64, a->stateDirectory, rank);
  char  *name  = Text("%08" PRIx32 "-%016" PRIx64 "-%012" PRIx64 "%s", label->group, label->run, HashText(source) >> 16, Suffix(label));
  Buffer bytes = {0};

  if (MakeFolder(a, a->stateDirectory) && MakeFolder(a, folder) && !Exists(folder, name) && ReadFile(a, source, &bytes)) {
    const int error = WriteFile(a, folder, name, bytes);

    if (error) Fail(a, folder, strerror(error));
    else SetAsideIfUnsound(label, number, source, folder, name);
  }
  free(bytes.bytes);
  free(entry);
  free(source);
  free(folder);
  free(name);
}

void ArchiveFetch(Archive *a, int first, int count, int workers)
{
  Label *entries = ListEntries(a), taken = {0};

  if (entries->parts && MakeFolder(a, a->folder)) {
    for (const Label *entry = entries; entry->parts; entry++) {
      if ((taken.parts && IsSameLine(entry, &taken)) || !IsWhole(a, entry)) continue;
      taken    = *entry;
      a->found = true;
      /* Which ranks a sub-communicator has is not known here, so every host gets all of its parts. */
      for (int64_t part = 0; part < entry->parts && !*a->trouble; part++) {
        const int64_t rank = entry->group ? part : part * workers / entry->parts;

        if (entry->group || (rank >= first && rank < first + count)) FetchPart(a, entry, part, rank);
      }
    }
  }
  free(entries);
}

void ArchiveErase(Archive *a)
{
  Label *entries = ListEntries(a);

  if (entries->parts && MakeFolder(a, a->folder))
    for (const Label *entry = entries; entry->parts; entry++) RemoveEntry(a, entry);
  if (rmdir(a->folder) && errno != ENOENT) Fail(a, a->folder, strerror(errno));
  free(entries);
}
