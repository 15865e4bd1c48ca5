/* Tells from a program's dynamic symbols whether it can recover in place, since one that cannot should not pay for it. */
#include <fcntl.h>
#include <link.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include "tools/run/launcher/launcher.h"

static int OpenExecutable(const char path[])
{
  struct stat file;

  return stat(path, &file) || !S_ISREG(file.st_mode) || access(path, X_OK) ? -1 : open(path, O_RDONLY | O_CLOEXEC);
}

/* Looks where the watcher will. */
static int FindExecutable(const char name[])
{
  Words directories = {0};
  int   file        = -1;

  if (strchr(name, '/')) return OpenExecutable(name);
  AddSplit(&directories, getenv("PATH") ? getenv("PATH") : "", ":");
  AddWords(&directories, LIST(Text("%.*s", (int)(strrchr(OwnPath(), '/') - OwnPath()), OwnPath()), "."));
  for (int i = 0; i < directories.count && file < 0; i++) {
    char *path = Text("%s/%s", directories.items[i], name);

    file = OpenExecutable(path);
    free(path);
  }
  free(directories.items);
  return file;
}

static bool ReadSection(int file, const ElfW(Ehdr) * header, unsigned number, ElfW(Shdr) * section)
{
  return number < header->e_shnum &&
         pread(file, section, sizeof *section, (off_t)(header->e_shoff + number * sizeof *section)) == sizeof *section;
}

static ProgramKind InspectFile(int file)
{
  ElfW(Ehdr) header;
  ElfW(Shdr) section = {0};
  ProgramKind kind   = PROGRAM_UNKNOWN;

  if (pread(file, &header, sizeof header, 0) != sizeof header || memcmp(header.e_ident, ELFMAG, SELFMAG) != 0) return kind;
  for (unsigned number = 0; section.sh_type != SHT_DYNSYM; number++)
    if (!ReadSection(file, &header, number, &section)) return kind;
  if (!ReadSection(file, &header, section.sh_link, &section)) return kind;
  char         *names = malloc(section.sh_size);
  const ssize_t size  = names ? pread(file, names, section.sh_size, (off_t)section.sh_offset) : 0;

  if (size > 0 && memmem(names, (size_t)size, "RPipeInitialize", sizeof "RPipeInitialize")) kind = PROGRAM_IN_PLACE;
  else if (size > 0 && memmem(names, (size_t)size, "PetscInitialize", sizeof "PetscInitialize")) kind = PROGRAM_UNCHANGED;
  free(names);
  return kind;
}

/* The program may come after another, such as env or numactl. */
ProgramKind InspectProgram(char *const command[])
{
  ProgramKind kind = PROGRAM_UNKNOWN;

  for (char *const *word = command; *word && kind == PROGRAM_UNKNOWN; word++) {
    int file = FindExecutable(*word);

    if (file >= 0) kind = InspectFile(file);
    if (word != command && kind == PROGRAM_UNCHANGED) kind = PROGRAM_UNKNOWN; /* a script may run others too */
    Close(&file);
  }
  return kind;
}
