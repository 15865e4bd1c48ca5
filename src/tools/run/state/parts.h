/* The files in one host's state directory, as rpipe-run sees them. share/doc/state-files.md has their format. */
#ifndef RPIPE_RUN_PARTS_H
#define RPIPE_RUN_PARTS_H

#include <stdint.h>
#include "comm/launch.h"
#include "tools/run/base/util.h"

/* What the parts of one restart point or checkpoint have in common. */
typedef struct {
  bool     isPoint;
  uint32_t group;
  uint64_t run, command; /* those that agree up to here are a line, in which a later one replaces an earlier */
  int64_t  step, stamp, parts;
} Label;

typedef struct {
  Label   label;
  int64_t number;
  bool    isCopy; /* kept for a rank of another host */
  int     descriptor;
  off_t   offset;
} Part;

/* By line, and in a line the latest first. A step outranks a stamp, since a job may have had to start again. */
int  CompareLabels(const Label *one, const Label *other);
bool IsSameLine(const Label *one, const Label *other);

/* What files hold of a text, such as the name of an rpipe-run. */
uint64_t HashText(const char text[]);

/* Whether it is this user's, and nobody else can write to it. */
bool IsPrivate(const char path[]);

/* The points and checkpoints written under that rpipe-run, in order. No rank writes over them until this process ends. */
Buffer PinParts(const char directory[], uint64_t launcher);

/* The bytes of a file with this part alone, for free(). Empty if the part is not sound. */
Buffer ReadPart(const Part *part);

/* Whose files have served their purpose: those of this rpipe-run, or only of one command of it; and those with the name, if any. */
typedef struct {
  uint64_t launcher, command;
  char     name[RPIPE_JOB_NAME_BYTES];
} Spent;
void RemoveSpentFiles(const char directory[], const Spent *spent);

#endif
