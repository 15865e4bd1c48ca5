/* How this process was started: its program, its directory, its arguments and PETSC_OPTIONS. It needs no running PETSc. */
#ifndef RPIPE_COMMAND_H
#define RPIPE_COMMAND_H

#include <stddef.h>
#include <stdint.h>

/* Of all that, but for the options of KSP, PC and RPipe, and those that only report. */
uint64_t RPipeCommandHash(void);
/* The same of some words, each ended by a zero byte. */
uint64_t RPipeHashArguments(uint64_t hash, const char words[], size_t size);

/* Copies the value of the last option that fits a shell pattern, or leaves value as it is. */
void RPipeCommandOption(const char pattern[], char value[], size_t size);

#endif
