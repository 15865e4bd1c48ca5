#include <argz.h>
#include <ctype.h>
#include <fnmatch.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include "redundancy/buffer.h"
#include "resume/command.h"

/* Options that leave the problem as it is. Each may follow a prefix. */
static const char SOLVER_OPTIONS[] = "-?(*_)@(ksp_*|pc_*|mg_levels_*|mg_coarse_*|rpipe_*|dll_*pend|log_view*|options_left|malloc_d*)";

static char startedIn[PATH_MAX];

/* The program may change its directory later. */
static __attribute__((constructor)) void NoteDirectory(void)
{
  if (!getcwd(startedIn, sizeof startedIn)) *startedIn = '\0';
}

static uint64_t HashText(uint64_t hash, const char text[])
{
  return text ? RPipeChecksum(hash, text, strlen(text)) : hash;
}

/* A negative number is a value. */
static bool IsOption(const char word[])
{
  return word[0] == '-' && (isalpha((unsigned char)word[1]) || word[1] == '-');
}

uint64_t RPipeHashArguments(uint64_t hash, const char words[], size_t size)
{
  bool valueMayFollow = false;

  for (const char *word = NULL; (word = argz_next(words, size, word));) {
    const bool isSolvers = !fnmatch(SOLVER_OPTIONS, word, FNM_EXTMATCH);

    if (!isSolvers && (!valueMayFollow || IsOption(word))) hash = HashText(hash, word);
    valueMayFollow = isSolvers;
  }
  return hash;
}

/* Each gives words for free(). Quotes hold a word together, as they do for PETSc. */
static char *ReadOptionsVariable(size_t *size)
{
  char *words = NULL;

  *size = 0;
  for (const char *text = getenv("PETSC_OPTIONS"); text && *(text += strspn(text, " \t\n"));) {
    const bool   quoted = *text == '"' || *text == '\'';
    const size_t length = quoted ? strcspn(text + 1, (char[]){*text, '\0'}) : strcspn(text, " \t\n");

    argz_append(&words, size, text + quoted, length);
    argz_append(&words, size, "", 1);
    text += quoted + length;
    text += quoted && *text;
  }
  return words;
}

/* PETSc has the arguments only if the program has passed them on. */
static char *ReadArguments(size_t *size)
{
  FILE  *file  = fopen("/proc/self/cmdline", "re");
  char  *words = NULL, *word = NULL;
  size_t capacity = 0;

  *size = 0;
  for (int index = 0; file && getdelim(&word, &capacity, '\0', file) > 0; index++)
    if (index) argz_add(&words, size, word);
  if (file) fclose(file);
  free(word);
  return words;
}

uint64_t RPipeCommandHash(void)
{
  char           program[PATH_MAX] = "";
  size_t         sizes[2];
  char          *options = ReadOptionsVariable(&sizes[0]), *arguments = ReadArguments(&sizes[1]);
  const uint64_t hash = RPipeHashArguments(RPipeHashArguments(0, options, sizes[0]), arguments, sizes[1]);

  free(options);
  free(arguments);
  if (readlink("/proc/self/exe", program, sizeof program - 1) > 0) {
    char *replaced = strstr(program, " (deleted)"); /* it has been built again while it runs */

    if (replaced) *replaced = '\0';
  }
  /* The tasks of a job array may differ in nothing else. */
  return HashText(HashText(HashText(hash, program), startedIn), getenv("SLURM_ARRAY_TASK_ID"));
}

static void FindOption(char *(*read)(size_t *), const char pattern[], char value[], size_t capacity)
{
  size_t size;
  char  *words = read(&size);

  for (const char *word = argz_next(words, size, NULL), *next; word; word = next) {
    next = argz_next(words, size, word);
    if (!fnmatch(pattern, word, 0)) snprintf(value, capacity, "%s", next && !IsOption(next) ? next : "");
  }
  free(words);
}

void RPipeCommandOption(const char pattern[], char value[], size_t size)
{
  FindOption(ReadOptionsVariable, pattern, value, size);
  FindOption(ReadArguments, pattern, value, size);
}
